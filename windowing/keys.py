"""Keys as numbers: their order, and the shard that each belongs to."""

import numpy as np
import pyarrow as pa

from ..sketches.items.screening import unchunked
from ..sketches.items.values import pc
from ..sketches.kernels.arrays import Ints
from ..sketches.kernels.hashing import text_ids


def ranked(keys: pa.Array) -> tuple[pa.Array, Ints]:
    """The different keys in order, after the null key; and the place of each given one there."""
    coded = unchunked(keys).dictionary_encode()
    spelt = coded.dictionary.cast(pa.string())
    names = spelt.drop_null().unique()
    names = pa.concat_arrays([pa.nulls(1, pa.string()), names.take(pc.sort_indices(names))])
    places = np.append(pc.index_in(spelt, names).to_numpy(), 0).astype(np.int64)
    codes = coded.indices
    if codes.null_count:
        codes = codes.cast(pa.int64()).fill_null(len(spelt))
    return names, places.take(codes.to_numpy())


def shards_of(keys: pa.Array, count: int) -> Ints:
    """Saved state is found by this, so it must never change."""
    hashes = text_ids(keys.cast(pa.large_string()).fill_null(""))
    return (hashes % np.uint64(count)).astype(np.int64)
