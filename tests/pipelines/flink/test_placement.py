from collections import Counter

import pytest

from probstream.pipelines.runners.flink.key_groups import key_group, placed
from probstream.pipelines.runners.flink.splittable import decode_shard

# From Flink's KeyGroupRangeAssignment on Beam's FlinkKey, with 120 key groups.
FROM_JAVA = {
    "01000000000300000000000000": 3,
    "01010000000300000000000000": 0,
    "010200000003000000ff000000": 20,
    "01070000004000000039300000": 82,
}


def test_key_groups_are_flinks():
    assert {text: key_group(bytes.fromhex(text), 120) for text in FROM_JAVA} == FROM_JAVA


@pytest.mark.parametrize("count", [1, 2, 3, 8, 12, 30])
def test_subtasks_differ_by_at_most_one_shard(count):
    elements = [placed((index, count), 120) for index in range(count)]
    assert [decode_shard(element) for element in elements] == [(i, count) for i in range(count)]
    for parallelism in (1, 2, 3, 4, 6, 8, 12):
        loads = Counter(key_group(element, 120) * parallelism // 120 for element in elements)
        counts = [loads[subtask] for subtask in range(parallelism)]
        assert max(counts) - min(counts) <= 1
