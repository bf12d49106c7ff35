"""Reading from a real broker."""

import json
from pathlib import Path

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

from probstream.pipelines.errors import ProbstreamError, UsageError
from probstream.pipelines.live.kafka import topic as topic_module
from support.live import Sender, record, source
from support.services import free_ports


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(topic_module, "_ASK_EVERY", 0.05)


@pytest.fixture
def admin(kafka):
    return AdminClient({"bootstrap.servers": kafka, "log_level": 0})


def test_tombstones_and_junk_are_accounted_for(watch, topic):
    sender = Sender(url := topic())
    sender.send(None)
    watched = watch(url)
    watched.until_read(1)
    sender.send(b"\xff\x00", 1, None, b"", record(2, prob=7), 3)
    watched.until_read(7)
    assert (watched.times, watched.tally.filtered) == ([1, 3], 2)
    assert [r.place for r in watched.rejects] == [f"{sender.topic}[0]@{n}" for n in (1, 4, 5)]


def test_transactions_count_once_committed_and_hold_windows_while_open(watch, topic):
    url = topic(2)
    sender = Sender(url, **{"transactional.id": url})
    producer = sender.producer
    producer.init_transactions(60)
    for end, times in ((producer.commit_transaction, (1, 2)), (producer.abort_transaction, (500,))):
        producer.begin_transaction()
        sender.send(*times)
        end(60)
    producer.begin_transaction()
    sender.send(3)
    Sender(url).send(40, 41, partition=1)

    watched = watch(url, idle=0.1)
    watched.until_read(4)
    watched.linger(0.5)
    assert watched.watermark == 2
    producer.commit_transaction(60)
    watched.until_watermark(50)  # The marker at the partition's end is no backlog.
    assert sorted(watched.times) == [1, 2, 3, 40, 41]


def test_partitions_of_different_lengths_replay_in_step(watch, topic):
    sender = Sender(url := topic(4))
    histories = [range(20_000), range(0, 60_000, 5), range(0, 900, 3)]
    for partition, times in enumerate(histories):
        sender.send(*times, partition=partition)
    watched = watch(url, idle=0.2, config={"max.partition.fetch.bytes": 20_000})
    watched.until_watermark(60_000)
    assert sorted(watched.times) == sorted(time for times in histories for time in times)


def test_a_partition_added_later_is_read_from_its_start_by_one_shard(watch, topic, admin):
    url = topic(2)
    Sender(url).send(1, 2)
    shards = source(url).shards()
    first, second = (watch(url, shard=shard, start="latest") for shard in shards)
    name = url.rpartition("/")[2]
    admin.create_partitions([NewPartitions(name, 4)])[name].result(60)
    first.until(lambda: len(admin.list_topics(name).topics[name].partitions) == 4)
    sender = Sender(url)
    for partition in range(4):
        sender.send(10 + partition, partition=partition)
    first.until_read(2)
    second.until_read(2)
    assert (sorted(first.times), sorted(second.times)) == ([10, 12], [11, 13])


def test_a_never_written_shard_keeps_up_with_the_others(watch, topic):
    sender = Sender(url := topic(3))
    sender.send(1, 25, 4e9)
    empty = watch(url, shard=(2, 3), idle=0.1)
    empty.until_watermark(30)
    sender.send(44, 45, partition=1)
    empty.until_watermark(50)
    sender.send(49, 51, partition=2)
    empty.until_read(2)
    assert (empty.late, empty.times) == ([49], [51])


def test_a_position_resumes_with_nothing_lost_or_repeated(watch, topic):
    sender = Sender(url := topic(2))
    sender.send(1, 2)
    watched = watch(url, start="latest")
    watched.reopen()
    sender.send(11, 25)
    sender.send(12, 13, partition=1)
    watched.until_read(4)
    watched.reopen()
    sender.send(14, 26)
    watched.until_read(6)
    assert (sorted(watched.times), watched.late) == ([11, 12, 13, 25, 26], [14])


def test_a_position_saved_by_the_first_release_resumes(watch, topic):
    """It was taken after the second message."""
    sender = Sender(url := topic())
    sender.send(1, 25, 4, 26)
    saved = (Path(__file__).parent / "stored" / "kafka-v1.json").read_text()
    assert json.loads(saved)["version"] == 1
    watched = watch(url, position=saved.replace("events", sender.topic).encode())
    watched.until_read(2)
    assert (watched.late, watched.times) == ([4], [26])


def test_offsets_lost_to_retention_are_reported(watch, topic, admin, capsys):
    sender = Sender(url := topic())
    sender.send(1, 2)
    watched = watch(url)
    watched.until_read(2)
    sender.send(3, 4, 5, 6)
    for deleted in admin.delete_records([TopicPartition(sender.topic, 0, 5)]).values():
        deleted.result(60)
    watched.reopen()
    watched.until_read(3)
    assert watched.times == [1, 2, 6]
    assert f"deleted offsets 2 to 4 of {sender.topic}[0]" in capsys.readouterr().err


def test_a_topic_made_anew_is_not_mistaken_for_the_old_one(watch, topic):
    name = (url := topic()).rpartition("/")[2]
    position = json.dumps({"version": 1, "inputs": {f"kafka:{name}": {"0": 7}}}).encode()
    with pytest.raises(ProbstreamError, match="read up to offset 7 but now ends at 0"):
        watch(url, position=position).until_read(1)


def test_topics_and_files_share_one_watermark(watch, topic, tmp_path):
    Sender(one := topic()).send(1, 30)
    Sender(other := topic()).send(2, 20)
    (tmp_path / "a.csv").write_text("time,value\n3,1\n40,1\n")
    watched = watch(one, other, tmp_path, idle=600)
    watched.until_read(6)
    assert (watched.watermark, watched.late) == (20, [])


def test_an_unknown_topic_is_named_with_its_likely_fix(topic):
    url = topic()
    with pytest.raises(UsageError, match=f"no topic .*x; did you mean {url.rpartition('/')[2]}"):
        source(f"{url}x").shards()


def test_an_unreachable_broker_is_named_with_the_cause(monkeypatch):
    monkeypatch.setattr(topic_module, "_FIRST_TIMEOUT", 1)
    (port,) = free_ports(1)
    with pytest.raises(ProbstreamError, match=rf"cannot reach Kafka at 127.0.0.1:{port} \(.+\)"):
        source(f"kafka://127.0.0.1:{port}/events").open()


def test_a_wrong_client_property_is_a_wrong_call(topic):
    with pytest.raises(UsageError, match=r"--kafka-config.*sasl\.pasword") as raised:
        source(topic(), config={"sasl.pasword": "hunter2"}).open()
    assert "hunter2" not in str(raised.value)
