"""One seeded 64-bit hash of values.

Stored sketches hold these hashes, so they must be the same in every process, platform and
release. Hash libraries take one value a call; these functions take a whole array.
"""

import numpy as np
import pyarrow as pa

from .arrays import Hashes, text_buffers

_GOLDEN = 0x9E3779B97F4A7C15
_TAIL_MASKS = np.array([(1 << 8 * n) - 1 for n in range(9)], np.uint64)


def _mix(x: Hashes) -> Hashes:
    """SplitMix64's finaliser (Steele, Lea and Flood 2014; Stafford's constants), in place."""
    x ^= x >> np.uint64(30)
    x *= np.uint64(0xBF58476D1CE4E5B9)
    x ^= x >> np.uint64(27)
    x *= np.uint64(0x94D049BB133111EB)
    x ^= x >> np.uint64(31)
    return x


def scramble(ids: Hashes, seed: int, stream: int) -> Hashes:
    """The hash of each value's id. Every `seed` and `stream` selects another hash function."""
    salt = _mix(_mix(np.array([seed], np.uint64)) + np.uint64((stream + 1) * _GOLDEN % 2**64))
    # Two rounds, because the ids of small whole numbers differ only in their top bits.
    return _mix(_mix(ids ^ salt) + salt)


def text_ids(texts: pa.Array) -> Hashes:
    """A 64-bit id for each text: the sum of its 8-byte words, each mixed by position."""
    if not len(texts):
        return np.empty(0, np.uint64)
    offsets, data = text_buffers(texts)
    padded = np.concatenate([data, np.zeros(8, np.uint8)])
    # `word_at[i]` is the word that begins at byte i.
    word_at = np.ndarray(len(data) + 1, "<u8", padded, strides=(1,))

    lengths = np.diff(offsets)
    word_counts = np.maximum(1, (lengths + 7) >> 3)
    first_words = word_counts.cumsum() - word_counts
    # For each word of each text, its offset in that text. Bytes past a text's end are masked out.
    within = 8 * (np.arange(first_words[-1] + word_counts[-1]) - first_words.repeat(word_counts))
    words = word_at[offsets[:-1].repeat(word_counts) + within]
    words &= _TAIL_MASKS[np.minimum(8, lengths.repeat(word_counts) - within)]
    words = _mix(_mix(words) + (within + 1).astype(np.uint64) * np.uint64(_GOLDEN))
    return _mix(np.add.reduceat(words, first_words) + lengths.astype(np.uint64))
