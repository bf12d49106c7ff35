import numpy as np
import pyarrow as pa

from probstream.sketches import Items
from probstream.sketches.summary import plan_of
from probstream.windowing.events import Events
from probstream.windowing.keys import factorize_keys, shards_of
from probstream.windowing.slicing import summarize_slices
from probstream.windowing.windows import Windows


def test_a_given_dictionary_may_repeat_a_key_or_hold_the_null_one():
    keys = pa.DictionaryArray.from_arrays([0, 1, 2, None, 3], ["b", None, "a", "b"])
    names, places = factorize_keys(keys)
    assert (names.to_pylist(), places.tolist()) == ([None, "a", "b"], [2, 0, 1, 0, 2])


def test_many_keys_come_by_shard_each_with_its_own_items():
    numbers = np.random.default_rng(0).permutation(1000).repeat(2)
    keys = [str(number) if number else None for number in numbers]
    events = Events(Items.from_arrow(numbers), keys=keys)
    partials = summarize_slices(events, Windows(), plan_of({}), shards=7)
    assert (np.diff(shards_of(partials.keys, 7)) >= 0).all()
    sums = partials.summaries.estimate()["sum"].tolist()
    assert sums == [2 * int(key or 0) for key in partials.keys.to_pylist()]
    assert len(sums) == 1000
