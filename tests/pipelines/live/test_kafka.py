"""Reading from a real broker."""

import json
from pathlib import Path

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

from probstream.pipelines.errors import ProbstreamError, UsageError
from probstream.pipelines.sources.live.kafka import topic as topic_module
from support.live import Sender, record, source
from support.services import create_topic, free_ports, wait_for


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
    sender.send(3, 14, 15, 26)
    for deleted in admin.delete_records([TopicPartition(sender.topic, 0, 5)]).values():
        deleted.result(60)
    watched.reopen()
    watched.until_read(3)
    assert watched.times == [1, 2, 26]
    assert watched.partial(-10, 0, 10, 20, 30) == [0, 10, 20]
    assert f"deleted offsets 2 to 4 of {sender.topic}[0]" in capsys.readouterr().err

    afresh = watch(url)
    afresh.until_read(1)
    assert afresh.partial(20, 30) == [20]
    assert "deleted" not in capsys.readouterr().err


def test_a_topic_made_anew_is_not_mistaken_for_the_old_one(watch, topic):
    name = (url := topic()).rpartition("/")[2]
    position = json.dumps({"version": 1, "inputs": {f"kafka:{name}": {"0": 7}}}).encode()
    with pytest.raises(ProbstreamError, match="read up to offset 7 but now ends at 0"):
        watch(url, position=position).until_read(1)


@pytest.mark.parametrize("how", ["resumed", "frozen"])
def test_a_topic_made_anew_is_noticed_though_it_has_grown_longer(
    watch, topic, admin, monkeypatch, how
):
    monkeypatch.setattr(topic_module, "_ASK_EVERY", 3600)  # As in a process that is suspended.
    monkeypatch.setattr(topic_module, "_STALE_AFTER", 0)
    sender = Sender(url := topic())
    sender.send(*range(100))
    watched = watch(url)
    watched.until_read(100)
    admin.delete_topics([sender.topic])[sender.topic].result(60)
    wait_for(lambda: sender.topic not in admin.list_topics().topics, "the deletion")
    create_topic(admin, 1, name=sender.topic)
    Sender(url).send(*range(100, 400))
    if how == "resumed":
        watched.reopen()
    with pytest.raises(ProbstreamError, match="the topic was made anew"):
        watched.until_read(101)
    assert watched.tally.read == 100


def test_latest_waits_for_the_end_of_a_partition_that_has_no_leader(watch, topic, monkeypatch):
    sender = Sender(url := topic(2))
    sender.send(1, 2)
    sender.send(3, 14, partition=1)
    ends = topic_module.Topic.ends
    with monkeypatch.context() as outage:
        outage.setattr(topic_module.Topic, "ends", lambda *args: ends(*args) | {1: None})
        watched = watch(url, start="latest")
        sender.send(21, 45)
        sender.send(22, 46, partition=1)
        watched.until_read(2)
        watched.reopen()
        watched.linger()
        assert watched.watermark < 0 < watched.reader.outage()
    watched.until_watermark(45)
    assert sorted(watched.times) == [21, 22, 45, 46]
    assert watched.partial(0, 10, 20) == [0, 10]


def test_a_position_of_version_2_resumes(watch, topic):
    """It was taken after the second message, under `--start latest` on an empty topic."""
    sender = Sender(url := topic())
    sender.send(1, 25, 4, 26)
    saved = (Path(__file__).parent / "stored" / "kafka-v2.json").read_text()
    saved = saved.replace("events", sender.topic)
    with pytest.raises(ProbstreamError, match="made anew"):
        watch(url, position=saved.encode()).poll()
    old_id = json.loads(saved)["inputs"][f"kafka:{sender.topic}"]["id"]
    position = saved.replace(old_id, topic_module.Topic(url, {}).identify())
    watched = watch(url, position=position.encode())
    watched.until_read(2)
    assert (watched.late, watched.times) == ([4], [26])


def test_the_backlog_is_counted_in_messages(watch, topic):
    sender = Sender(url := topic(2))
    sender.send(1, 2, 3)
    watched = watch(url)
    first, second = f"{sender.topic}[0]", f"{sender.topic}[1]"
    assert watched.reader.backlogs() == {first: (3, "messages"), second: (0, "messages")}
    watched.until_read(3)
    assert watched.reader.backlogs()[first].size == 0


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
