"""Spread the splits of a live source evenly over the subtasks.

Flink hashes each split's element to a key group, and gives each subtask a run of key groups.
Left to chance, eight splits on eight subtasks leave about three idle and give another two or
three. So each element gets a salt that lands it on its own even share of the key groups, which
stays even at any parallelism. Should Beam change its hash, only the evenness is lost.
"""

from __future__ import annotations

from itertools import count

from ...sources.live.source import Shard
from .splittable import encode_shard

_BITS_64, _BITS_32 = 2**64 - 1, 2**32 - 1


def placed(shard: Shard, key_groups: int) -> bytes:
    """The split's element, salted to fall in the middle of its share of the key groups."""
    if key_groups < 1:
        return encode_shard(shard)
    index, shards = shard
    wanted = (2 * index + 1) * key_groups // (2 * shards)
    elements = (encode_shard(shard, salt) for salt in count())
    return next(element for element in elements if key_group(element, key_groups) == wanted)


def key_group(element: bytes, key_groups: int) -> int:
    """An element's key group. Beam hashes it with its length, and Flink hashes that hash."""
    code = _murmur3_32(_murmur3_128(bytes([len(element)]) + element) & _BITS_32)
    return min(code, 2**32 - code) % key_groups  # The size of a signed number.


def _murmur3_128(data: bytes) -> int:
    """The first half of MurmurHash3's 128 bits, for data of less than one block."""
    assert len(data) < 16
    c1, c2 = 0x87C37B91114253D5, 0x4CF5AD432745937F
    low = _rotate(int.from_bytes(data[:8], "little") * c1, 31, 64) * c2 & _BITS_64 ^ len(data)
    high = _rotate(int.from_bytes(data[8:], "little") * c2, 33, 64) * c1 & _BITS_64 ^ len(data)
    total = 0
    for half in (low + high) & _BITS_64, (low + 2 * high) & _BITS_64:
        for multiplier in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
            half = (half ^ half >> 33) * multiplier & _BITS_64
        total += half ^ half >> 33
    return total & _BITS_64


def _murmur3_32(word: int) -> int:
    word = _rotate(word * 0xCC9E2D51, 15, 32) * 0x1B873593
    word = (_rotate(word, 13, 32) * 5 + 0xE6546B64) & _BITS_32 ^ 4
    word = (word ^ word >> 16) * 0x85EBCA6B & _BITS_32
    word = (word ^ word >> 13) * 0xC2B2AE35 & _BITS_32
    return word ^ word >> 16


def _rotate(word: int, by: int, bits: int) -> int:
    word %= 2**bits
    return (word << by | word >> (bits - by)) % 2**bits
