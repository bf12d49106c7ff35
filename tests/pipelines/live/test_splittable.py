"""The splittable DoFn, driven as a runner drives it, and the bytes that it leaves in state."""

import pytest
from apache_beam.runners.sdf_utils import ThreadsafeRestrictionTracker
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from confluent_kafka.admin import AdminClient, NewPartitions

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.runners.flink import splittable
from probstream.pipelines.runners.flink.splittable import (
    Restriction,
    RestrictionCoder,
    WatermarkCoder,
)
from support.live import SECOND, Sender, append, lines, source
from support.services import wait_for

# As releases wrote them. Every later release must read these.
STORED = [
    (splittable.decode_shard, "0102000000030000002a000000", (2, 3)),
    (
        RestrictionCoder().decode,
        "01007b2276657273696f6e223a317d",
        Restriction(b'{"version":1}', key_shards=0),
    ),
    (RestrictionCoder().decode, "0200100000007b7d", Restriction(b"{}", key_shards=16)),
    (WatermarkCoder().decode, "0100c07dbd98470600", Timestamp(1_767_571_200)),
]


@pytest.mark.parametrize(("decode", "text", "value"), STORED)
def test_stored_state_is_read(decode, text, value):
    assert decode(bytes.fromhex(text)) == value


@pytest.mark.parametrize(("decode", "text", "value"), STORED)
def test_a_later_version_is_refused(decode, text, value):
    with pytest.raises(ProbstreamError, match=r"of a known version, found \[9\]"):
        decode(bytes.fromhex("09" + text[2:]))


class Runner:
    """Keeps nothing between turns but bytes, as a checkpoint does."""

    def __init__(self, source, shard=(0, 1)):
        self._source, self._element = source, splittable.encode_shard(shard)
        self.state = (
            RestrictionCoder().encode(Restriction()),
            WatermarkCoder().encode(MIN_TIMESTAMP),
        )
        self.fn = None
        self.restart()

    def restart(self):
        if self.fn is not None:
            self.fn.teardown()
        self.fn = splittable.ReadShard(self._source)
        self.fn.setup()

    @property
    def watermark(self):
        return WatermarkCoder().decode(self.state[1])

    def turn(self, split_first=False):
        restriction = RestrictionCoder().decode(self.state[0])
        tracker = ThreadsafeRestrictionTracker(
            splittable._RestrictionProvider().create_tracker(restriction)
        )
        estimator = splittable._WatermarkProvider().create_watermark_estimator(self.watermark)
        outputs = self.fn.process(self._element, tracker, estimator)
        taken = tracker.try_split(0) if split_first else None
        outputs = list(outputs)
        assert all(output.timestamp >= self.watermark for output in outputs)
        tracker.check_done()
        rest = taken[1] if taken else tracker.deferred_status()[0]
        self.state = (
            RestrictionCoder().encode(rest),
            WatermarkCoder().encode(estimator.get_estimator_state()),
        )
        return [t // SECOND for out in outputs for t in out.value.events.times.tolist()]

    def read(self, count):
        seconds = []
        wait_for(lambda: seconds.extend(self.turn()) or len(seconds) >= count, "records")
        return seconds


@pytest.fixture
def runner(tmp_path):
    append(tmp_path / "a.jsonl", lines(1, 2, 3))
    runner = Runner(source(tmp_path, size=3600, delay=2))
    assert runner.read(3) == [1, 2, 3]
    yield runner
    runner.fn.teardown()


def test_a_new_worker_goes_on_from_the_saved_position(runner, tmp_path):
    assert runner.watermark == Timestamp(1)
    runner.restart()
    append(tmp_path / "a.jsonl", lines(4, 5))
    assert runner.read(2) == [4, 5]
    assert runner.watermark == Timestamp(3)


def test_an_open_reader_goes_back_with_the_runner(runner, tmp_path):
    checkpoint = runner.state
    append(tmp_path / "a.jsonl", lines(4, 5))
    assert runner.read(2) == [4, 5]
    runner.state = checkpoint
    assert runner.read(2) == [4, 5]


def test_a_remainder_taken_by_the_runner_keeps_its_records(runner, tmp_path):
    append(tmp_path / "a.jsonl", lines(4, 5))
    assert runner.turn(split_first=True) == []
    assert runner.read(2) == [4, 5]


def test_a_file_that_appears_later_is_read(runner, tmp_path):
    append(tmp_path / "b.jsonl", lines(7, 8))
    assert runner.read(2) == [7, 8]


def test_a_partition_added_later_is_read_by_one_shard(topic, kafka):
    url = topic(2)
    name, whole = url.rpartition("/")[2], source(url)
    even, odd = (Runner(whole, shard) for shard in whole.shards())
    assert even.turn() == odd.turn() == []

    admin = AdminClient({"bootstrap.servers": kafka})
    admin.create_partitions([NewPartitions(name, 4)])[name].result(60)
    wait_for(lambda: len(admin.list_topics(name).topics[name].partitions) == 4, "the partitions")
    sender = Sender(url)
    for partition in (2, 3):
        sender.send(partition, partition=partition)

    assert (even.read(1), odd.read(1)) == ([2], [3])
    even.fn.teardown()
    odd.fn.teardown()
