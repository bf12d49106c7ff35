"""A live job has the graph that the stored savepoints were taken from. No cluster is needed.

Beam's id of a step is its label and its position among all steps, composite ones included. A
savepoint names each timer by that id, so one more step anywhere before `Summarize/Fold` orphans
the timers of every open window.
"""

import re
import zipfile
from pathlib import Path

import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.runners.flink.cluster import server
from support.cli import call

ARCHIVES = Path(__file__).with_name("savepoints")
WINDOWS = {"fixed": "--window=1m", "session": "--session=1m"}


@pytest.fixture(params=WINDOWS)
def kind(request):
    return request.param


@pytest.fixture
def steps(kind, tmp_path, monkeypatch):
    """The steps, by id, that the command line would hand to Beam's job server."""
    submitted = []

    def submit(_, pipeline):
        submitted.append(pipeline.to_runner_api().components.transforms)
        raise ProbstreamError("not submitted")

    monkeypatch.setattr(server, "loopback_flags", lambda _: [])
    monkeypatch.setattr(server.JobServer, "submit", submit)
    path = tmp_path / "in.jsonl"
    path.write_text('{"time": 1767607205, "value": 21.5, "prob": 0.9}\n')
    flink = ["--runner=FlinkRunner", "--environment_type=EXTERNAL"]
    no_java = ["--job_server_java_launcher=true", "--flink_job_server_jar", path]
    outcome = call("run", path, "--follow", WINDOWS[kind], *flink, *no_java)
    assert submitted, outcome.stderr
    return submitted[0]


def test_the_steps_keep_their_ids(kind, steps):
    assert sorted(steps) == (ARCHIVES / f"0.2.0-{kind}.steps").read_text().split()


def test_every_saved_timer_belongs_to_a_step(kind, steps):
    saved = set()
    for path in ARCHIVES.glob(f"*-{kind}.zip"):
        with zipfile.ZipFile(path) as archive:
            saved |= set(re.findall(rb"(ref_[\w-]+):(ts-[a-z-]+)", archive.read("_metadata")))
    assert saved
    for step, timer in saved:
        assert step.decode() in steps
        assert timer in steps[step.decode()].spec.payload
