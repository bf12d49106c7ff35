"""Keys as integers: their rank in sorted order, and the shard that each belongs to."""

import numpy as np
import pyarrow as pa

from ..sketches.items.values import pc
from ..sketches.kernels.arrays import Ints, unchunked
from ..sketches.kernels.hashing import text_ids


def factorize_keys(keys: pa.Array) -> tuple[pa.Array, Ints]:
    """Dictionary-encode keys so that the codes sort as the keys do.

    Returns the sorted dictionary, whose entry 0 is always the null key, and the code of each key.
    """
    encoded = unchunked(keys).dictionary_encode()
    dictionary = encoded.dictionary.cast(pa.string())
    order = pc.sort_indices(dictionary).to_numpy()[: len(dictionary) - dictionary.null_count]
    names = dictionary.take(order)
    # A dictionary that came with the keys may hold one twice.
    is_first = np.ones(len(names), bool)
    is_first[1:] = pc.not_equal(names[1:], names[:-1]).to_numpy(zero_copy_only=False)
    ranks = np.zeros(len(dictionary) + 1, np.int64)
    ranks[order] = is_first.cumsum()
    codes = encoded.indices
    if codes.null_count:
        codes = codes.cast(pa.int64()).fill_null(len(dictionary))
    names = pa.concat_arrays([pa.nulls(1, pa.string()), names.filter(is_first)])
    return names, ranks.take(codes.to_numpy())


def shards_of(keys: pa.Array, count: int) -> Ints:
    """The shard of each key, among `count`. Saved state is found by it, so it must never change."""
    hashes = text_ids(keys.cast(pa.large_string()).fill_null(""))
    return (hashes % np.uint64(count)).astype(np.int64)
