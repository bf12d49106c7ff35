"""Without --flink_master, Flink runs inside the command."""

import json
import sqlite3
from contextlib import closing

import psutil
import pytest

from support.cli import spawn
from support.flink import Run, listening_on
from support.ledger import WINDOWS, Ledger, assert_exact, settled
from support.live import Sender
from support.registry import fake_registry
from support.services import FOR_GOOD, wait_for

pytestmark = [pytest.mark.flink, pytest.mark.timeout(600)]


def test_it_follows_files_on_loopback_and_dies_with_the_command(cluster, postgres, tmp_path):
    ledger, folder, sqlite = Ledger(), tmp_path / "in", tmp_path / "out.db"
    folder.mkdir()

    def items_in_sqlite():
        with closing(sqlite3.connect(sqlite)) as database:
            return database.execute("SELECT sum(items) FROM probstream_windows").fetchone()[0]

    def write(name, *span):
        (folder / name).write_text("".join(f"{json.dumps(r)}\n" for r in ledger.draw(*span)))

    write("a.jsonl", 20, 40)
    # So rare a checkpoint must not hold up the start.
    flags = "--follow", "--idle=1s", "--runner=FlinkRunner", "--checkpointing_interval=36000000"
    with Run(folder, *WINDOWS["fixed"], *flags, "-o", postgres, "-o", sqlite) as job:
        job.says("the job is running")
        write("b.jsonl", 90, 100)
        answer = ledger.answer("fixed")
        assert_exact(settled(postgres, answer, closed_by=120), answer)
        wait_for(lambda: items_in_sqlite() == len(ledger.records), "the SQLite store")

        command = psutil.Process(job.process.pid)
        assert listening_on(command) == {"127.0.0.1"}
        family = command.children(recursive=True)
        assert "java" in {one.name() for one in family}

    def gone(one):
        try:
            return one.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(gone, family)), "Java and the workers to end")


def test_workers_reach_a_schema_registry(cluster, topic, tmp_path):
    """The second partition is never written, so its shard must read the tail of the first."""
    sender, path = Sender(url := topic(2, FOR_GOOD)), tmp_path / "out.jsonl"
    schema = {"type": "record", "name": "Seen", "fields": [{"name": "value", "type": "long"}]}
    with fake_registry() as registry:
        message, _ = registry.writer("avro", schema)({"value": 7})
        for millis in (1000, 2000, 25_000):
            sender.producer.produce(sender.topic, message, "gate", 0, timestamp=millis)
        sender.send()
        registry.login = "me:open-sesame"
        address = registry.url.replace("//", f"//{registry.login}@")
        flags = "--window=10s", "--time=@timestamp", "--key=@key", "--runner=FlinkRunner"
        with Run(url, *flags, "--schema-registry", address, "-o", path) as job:
            job.says("the job is running")
            wait_for(lambda: path.exists() and "\n" in path.read_text(), "the first window")
            assert "open-sesame" not in job.stderr
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    assert ("gate", 14) in [(row["key"], row["sum"]) for row in rows]


def test_workers_get_the_flags_of_an_object_store(cluster, bucket):
    path = bucket.put("a.csv", b"value,prob\n1,0.5\n")
    outcome = spawn("run", path, "--runner=FlinkRunner", "--s3_endpoint_url", bucket.endpoint)
    assert outcome.rows[0]["count"] == 0.5
