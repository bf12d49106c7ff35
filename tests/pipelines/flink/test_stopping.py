"""Ctrl-C when Flink can take no savepoint. `test_live.py` has the case where it can."""

import pytest

from probstream.pipelines.runners.flink.cluster.rest import RestError
from probstream.pipelines.runners.flink.cluster.running import RunningJob
from probstream.pipelines.runners.flink.driver import _stop


class Flink:
    url = "http://127.0.0.1:8081"

    def __init__(self, stop, checkpoint):
        self.pages = {
            "/stop": stop,
            "/savepoints/1": {"operation": {"failure-cause": {"stack-trace": "not running"}}},
            "/status": {"status": "RESTARTING"},
            "/checkpoints": {"latest": {"completed": {"id": 7, "external_path": checkpoint}}},
        }

    def job_states(self):
        return {"id": "RUNNING"}

    def call(self, path, body=None, method=None):
        if path.endswith("?mode=cancel"):
            self.pages[""] = {"state": "CANCELED"}
            return {}
        if (page := self.pages[path.removeprefix("/jobs/id")]) is None:
            raise RestError("no folder for savepoints", 400)
        return page


@pytest.mark.parametrize("stop", [None, {"request-id": "1"}], ids=["refused", "failed"])
def test_the_last_checkpoint_stands_in(stop, capsys):
    assert not _stop(RunningJob(Flink(stop, "file:/data/chk-7"), "id"))
    assert "add --savepoint_path file:/data/chk-7\n" in capsys.readouterr().err


def test_a_checkpoint_in_memory_is_not_offered(capsys):
    assert not _stop(RunningJob(Flink(None, "<checkpoint-not-externally-addressable>"), "id"))
    said = capsys.readouterr().err
    assert "without a savepoint" in said
    assert "--savepoint_path" not in said
