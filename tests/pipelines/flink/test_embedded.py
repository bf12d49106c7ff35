"""Without --flink_master, Flink runs inside the command."""

import json

import psutil
import pytest

from support.flink import Run, listening_on
from support.ledger import WINDOWS, Ledger, assert_exact, settled
from support.services import wait_for

pytestmark = [pytest.mark.flink, pytest.mark.timeout(600)]


def test_it_follows_files_on_loopback_and_dies_with_the_command(cluster, postgres, tmp_path):
    ledger = Ledger()

    def write(name, *span):
        (tmp_path / name).write_text("".join(f"{json.dumps(r)}\n" for r in ledger.draw(*span)))

    write("a.jsonl", 20, 40)
    flags = "--follow", "--idle=1s", "--runner=FlinkRunner", "--checkpointing_interval=1000"
    with Run(tmp_path, *WINDOWS["fixed"], *flags, "-o", postgres) as job:
        job.says("the job is running")
        write("b.jsonl", 90, 100)
        answer = ledger.answer("fixed")
        assert_exact(settled(postgres, answer, closed_by=120), answer)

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
