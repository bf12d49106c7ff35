"""What is refused before a job is submitted. A stand-in answers for clusters that we lack."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from probstream.pipelines.runners.flink import options
from probstream.pipelines.runners.flink.cluster import preflight, server
from probstream.pipelines.runners.flink.cluster.rest import Cluster
from probstream.pipelines.runners.flink.driver import _absolute_input
from probstream.pipelines.sources.files.listing import list_files
from support.cli import call
from support.services import free_ports

LIVE = ["--follow", "--window", "1m"]


@pytest.fixture
def run(flink, tmp_path, monkeypatch):
    monkeypatch.setattr(server, "loopback_flags", lambda _: [])
    path = tmp_path / "in.jsonl"
    path.write_text('{"time": 1767607205, "value": 21.5, "prob": 0.9}\n')

    def run(*words, master=flink.master, input=path):
        # `true` passes for Java, and shows if a call gets as far as the job server.
        java = ["--job_server_java_launcher=true", "--flink_job_server_jar", path]
        return call("run", input, "--runner=FlinkRunner", "--flink_master", master, *java, *words)

    return run


def assert_refused(outcome, code, *phrases):
    assert outcome.code == code, outcome.stderr
    for phrase in phrases:
        assert phrase in outcome.stderr


def test_no_java(run):
    assert_refused(run("--job_server_java_launcher=no-java"), 1, "needs Java", "apt-get install")


def test_a_job_server_that_dies(run):
    assert_refused(run(master="[local]"), 1, "job server failed: it ended with code 0")


def test_an_unreachable_cluster(run):
    master = f"127.0.0.1:{free_ports(1)[0]}"
    assert_refused(run(master=master), 1, f"cannot reach Flink at http://{master}", "refused")


def test_a_server_that_is_not_flink(run, flink):
    flink.pages["/config"] = ["something", "else"]
    assert_refused(run(), 1, "is not a Flink cluster")


@pytest.mark.parametrize("master", ["localhost:port", "ftp://localhost", ":8081", "a:b@localhost"])
def test_an_address_that_is_none(run, master):
    assert_refused(run(master=master), 2, "--flink_master takes HOST:PORT")


def test_a_version_that_beam_lacks(run, flink):
    flink.pages["/config"] = {"flink-version": "1.14.6"}
    assert_refused(run(), 1, "runs Flink 1.14.6", "needs one of 1.19, 1.20")


@pytest.mark.parametrize("version", ["1.19", "2.2"])
def test_a_version_that_the_cluster_is_not(run, version):
    assert_refused(run("--flink_version", version), 2, f"is {version}, but", "runs Flink 1.20.5")


def test_too_few_free_slots(run):
    phrases = "needs 4 free slots", "3 free of 4", "stop another job", "--parallelism 3"
    assert_refused(run("--parallelism=4"), 1, *phrases)


@pytest.mark.parametrize("mode", [[], LIVE], ids=["finite", "live"])
@pytest.mark.parametrize(
    ("words", "named"),
    [
        ([], "standard output"),
        (["-o", "x.db"], "x.db"),
        (["-o", "x.parquet"], "x.parquet"),
        (["-o", "kafka://127.0.0.1:1/out", "--rejects", "bad.jsonl"], "bad.jsonl"),
    ],
)
def test_other_machines_cannot_write_here(run, mode, words, named):
    assert_refused(run(*mode, *words), 2, f"other machines, which cannot write {named}")


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ([*LIVE, "--detach"], "nothing is left to write standard output"),
        (["--detach"], "--detach is for live input"),
        (["--checkpointing_interval=1000"], "runs as a batch"),
        ([*LIVE, "--finish_bundle_before_checkpointing=false"], "never reads a record"),
        ([*LIVE, "--max_parallelism=1"], "above --max_parallelism"),
        ([*LIVE, "--checkpointing_interval=10s"], "takes a whole number, not '10s'"),
        (["--operator_chaining=no"], "takes true or false"),
        (["--parallelism=0"], "at least 1"),
        (["--flink_submit_uber_jar"], "can lose --savepoint_path"),
        (["--environment_type=LOOPBACK"], "the cluster is on others"),
    ],
)
def test_flags_that_cannot_work(run, words, phrase):
    assert_refused(run(*words), 2, phrase)


def test_a_loopback_address_is_pointed_out(run, postgres):
    store = postgres.replace("postgres@", "postgres:secret@")
    said = run("-o", store, "--alert=count>1", "--alerts", f"{postgres}?application_name=a").stderr
    assert said.count("is their own machine and not this one") == 2
    assert "secret" not in said


def test_followed_files_are_pointed_out(run, postgres):
    assert "in.jsonl, so every host needs it at that path" in run(*LIVE, "-o", postgres).stderr


@pytest.mark.parametrize("mode", [[], LIVE, [*LIVE, "--detach"]], ids=["finite", "live", "detach"])
def test_a_store_takes_the_alerts_that_cannot_be_printed(run, postgres, mode):
    outcome = run(*mode, "-o", postgres, "--alert=count>1")
    assert_refused(outcome, 1, f"probstream_alerts of {postgres} has them", "job server failed")


def test_alerts_with_no_store_are_not_dropped(run):
    outcome = run(*LIVE, "--detach", "-o", "kafka://127.0.0.1:1/out", "--alert=count>1")
    assert_refused(outcome, 2, "nothing is left to write alerts to standard error")


@pytest.mark.parametrize("resumed", [False, True])
def test_a_resumed_job_is_warned_of_a_new_store(run, postgres, resumed):
    said = run(*LIVE, "-o", postgres, *["--savepoint_path=/saved"] * resumed).stderr
    assert ("is new or was deleted" in said) == resumed


@pytest.mark.parametrize("name", ["in/a.csv", "in/*.csv", "~/in/a.csv", "~/in/*.csv"])
def test_workers_find_the_same_files_from_another_folder(name, tmp_path, monkeypatch):
    for folder in ("here[1]", "home"):
        (tmp_path / folder / "in").mkdir(parents=True)
        (tmp_path / folder / "in" / "a.csv").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "here[1]")
    (wanted,), anchored = (
        [Path(path).absolute() for path in list_files(name)],
        _absolute_input(name),
    )
    monkeypatch.chdir(tmp_path)
    assert list_files(anchored) == [str(wanted)]


def test_a_pipe_cannot_be_followed(run):
    assert_refused(run(*LIVE, input="-"), 2, "which the pipe - cannot do")


def test_an_embedded_flink_cannot_be_left_running(run, tmp_path):
    outcome = run(*LIVE, "--detach", "-o", tmp_path / "x.db", master="[local]")
    assert_refused(outcome, 2, "--detach needs a cluster")


def test_the_cluster_sets_the_version_and_the_parallelism(flink, capsys):
    fitted = preflight.check_cluster(Cluster(flink.master), {}, live=True)
    assert fitted == {"flink_version": "1.20", "parallelism": 2, "sdk_worker_parallelism": 2}
    assert "no execution.checkpointing.dir" in capsys.readouterr().err


def test_a_cluster_that_grows_needs_no_free_slots(flink):
    flink.pages["/jobmanager/config"] = [{"key": "execution.target", "value": "kubernetes-session"}]
    flink.pages["/taskmanagers"] = {"taskmanagers": []}
    assert (
        preflight.check_cluster(Cluster(flink.master), {"parallelism": 9}, live=False)[
            "parallelism"
        ]
        == 9
    )


def test_every_default_can_be_overridden():
    job = SimpleNamespace(live=True, inputs=["kafka://user:secret@broker:9092/a.topic"])
    defaults = options.defaults(job)
    assert defaults["job_name"] == "probstream-a-topic"
    changed = {
        "job_name": "mine",
        "checkpointing_interval": -1,
        "finish_bundle_before_checkpointing": False,
        "max_bundle_time_mills": 50,
        "max_parallelism": -1,
        "operator_chaining": True,
        "externalized_checkpoints_enabled": False,
    }
    assert all(defaults[name] != value for name, value in changed.items())
    assert options.given([f"--{name}={value}" for name, value in changed.items()]) == changed
