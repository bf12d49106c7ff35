"""Without --flink_master, Flink runs inside the command."""

import json
import sqlite3
from contextlib import closing

import psutil
import pytest

from support.cli import spawn
from support.flink import Run, listening_on
from support.ledger import WINDOWS, Ledger, assert_exact, settled
from support.services import wait_for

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


def test_workers_get_the_flags_of_an_object_store(cluster, bucket):
    path = bucket.put("a.csv", b"value,prob\n1,0.5\n")
    outcome = spawn("run", path, "--runner=FlinkRunner", "--s3_endpoint_url", bucket.endpoint)
    assert outcome.rows[0]["count"] == 0.5
