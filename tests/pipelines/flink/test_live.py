"""Three jobs on the cluster, one for each kind of window, beside the same three on DirectRunner.

All six read one topic, whose third partition is never written. The Flink jobs then go through
the fixtures below in turn: a late record, a killed TaskManager, killed workers, a savepoint. The
windows are hours long, so that the wall clock closes none of them however slow the machine is.
"""

import json
import re
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import psycopg
import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from support.cli import Outcome
from support.flink import (
    MASTER,
    ON_FLINK,
    PATIENCE,
    STATE,
    Run,
    listening_on,
    process,
    rest,
    script,
)
from support.ledger import ORIGIN, WINDOWS, Ledger, assert_exact, assert_same, settled
from support.services import fresh_database, fresh_topics, wait_for

pytestmark = [pytest.mark.flink, pytest.mark.timeout(1200)]
every_kind = pytest.mark.parametrize("kind", WINDOWS)

PASSWORD = "open-sesame-7f3a"
SERVERS = ("jobmanager", "taskmanager-1", "taskmanager-2", "pool")


class Story:
    def __init__(self, stack, kafka, folder):
        topic = stack.enter_context(fresh_topics(kafka))
        self._stack, self.input, self.file = stack, topic(3), folder / "panes.jsonl"
        self.ledger = Ledger(self.input)
        self.panes = {kind: topic() for kind in WINDOWS}
        self.stores = {kind: stack.enter_context(fresh_database()) for kind in WINDOWS}
        self.direct_stores = {kind: stack.enter_context(fresh_database()) for kind in WINDOWS}
        self.jobs = {}

    def run_directly(self):
        for kind, store in self.direct_stores.items():
            self._stack.enter_context(Run(*self._call(kind), "--output", store))

    def submit(self, kind, *more):
        """The fixed windows stay attached, with a local file. The others detach."""
        store = self.stores[kind].replace("postgres@", f"postgres:{PASSWORD}@")
        self.jobs[kind] = self._stack.enter_context(
            Run(
                *self._call(kind),
                *("--output", store, "--output", self.panes[kind], "--rejects", store),
                *(("--output", self.file) if kind == "fixed" else ("--detach",)),
                *(*ON_FLINK, "--checkpointing_interval=3000", "--sdk_worker_parallelism=1", *more),
            )
        )

    def await_running(self):
        for job in self.jobs.values():
            job.says("the job is running")

    def settle(self, closed_by):
        """For each kind: the exact answer, and what either runner has stored."""
        scenes = {}
        for kind in WINDOWS:
            answer = self.ledger.answer(kind)
            flink = settled(self.stores[kind], answer, closed_by)
            direct = settled(self.direct_stores[kind], answer, closed_by)
            scenes[kind] = SimpleNamespace(answer=answer, flink=flink, direct=direct)
        return scenes

    def survive(self, kill):
        """Records flow before, during and after the failure, all into windows that are open."""

        def restores():
            return [job.get("/checkpoints")["counts"]["restored"] for job in self.jobs.values()]

        def recovered():
            self.ledger.send(90, 100)
            return all(now > then for now, then in zip(restores(), before, strict=True))

        before = restores()
        for job in self.jobs.values():
            job.next_checkpoint()
        for _ in range(10):  # So that some of what the store has is in no checkpoint.
            self.ledger.send(90, 100)
            time.sleep(0.2)
        kill()
        wait_for(recovered, "every job to restore a checkpoint", PATIENCE)
        for job in self.jobs.values():
            job.next_checkpoint()
        # A store keeps its fullest pane, so only further records would bring a loss to light.
        self.ledger.send(90, 100)
        return self.settle(closed_by=90)

    def _call(self, kind):
        return [self.input, *WINDOWS[kind], "--delay=0", "--lateness=1h", "--early=1s"]


@pytest.fixture(scope="module")
def story(cluster, kafka, tmp_path_factory):
    with ExitStack() as stack:
        story = Story(stack, kafka, tmp_path_factory.mktemp("flink"))
        story.ledger.send(20, 40)
        for kind in WINDOWS:
            story.submit(kind, "--parallelism=2")
        story.run_directly()
        story.await_running()
        yield story


@pytest.fixture(scope="module")
def early(story):
    return story.settle(closed_by=0)


@pytest.fixture(scope="module")
def on_time(story, early):
    story.ledger.send(90, 100)
    return story.settle(closed_by=90)


@pytest.fixture(scope="module")
def late(story, on_time):
    story.ledger.send(30, 30, keys="ab")
    story.ledger.send_raw(["{broken", json.dumps({"time": ORIGIN - 7200, "key": "a", "value": 1})])
    return story.settle(closed_by=90)


@every_kind
def test_early_panes_match_the_direct_runner(early, kind):
    scene = early[kind]
    assert {row["pane"] for row in scene.flink.values()} == {"early"}
    assert_exact(scene.flink, scene.answer)
    assert_same(scene.flink, scene.direct)


@every_kind
def test_on_time_panes_match_the_direct_runner(on_time, kind):
    scene = on_time[kind]
    for (_, _, end), row in scene.flink.items():
        assert row["pane"] == ("on_time" if end <= 90 else "early")
    assert_exact(scene.flink, scene.answer)
    assert_same(scene.flink, scene.direct)


@every_kind
def test_late_panes_match_the_direct_runner(late, kind):
    scene = late[kind]
    assert {key for (key, *_), row in scene.flink.items() if row["pane"] == "late"} == {"a", "b"}
    assert_exact(scene.flink, scene.answer)
    assert_same(scene.flink, scene.direct)


def test_counters_show_in_flinks_metrics(story, late):
    used = len(story.ledger.records)
    wanted = {"read": used + 2, "used": used, "filtered": 0, "rejected": 1, "late": 1}

    def counts():
        found = story.jobs["sliding"].counters()
        return {name: found.get(f"records_{name}", 0) for name in wanted}

    # Each counter is fetched on its own, so one reading may mix older and newer ones.
    with suppress(TimeoutError):
        wait_for(lambda: counts() == wanted, "the counters")
    assert counts() == wanted


def test_the_command_names_the_columns_and_the_page_and_can_detach(story):
    job = story.jobs["session"]
    assert job.process.wait(PATIENCE) == 0
    assert f"http://{MASTER}/#/job/running/{job.id}" in job.stderr
    assert "probs" in job.stderr
    assert job.get()["state"] == "RUNNING"


def test_nothing_listens_beyond_loopback(story, early):
    assert listening_on(*map(process, SERVERS)) == {"127.0.0.1"}


@pytest.fixture(scope="module")
def without_a_taskmanager(story, late):
    def kill():
        """One that has a task of every job, as Flink usually arranges; or else both."""
        hosts = [job.taskmanagers() for job in story.jobs.values()]
        victims = sorted(set.intersection(*hosts))[:1] or set.union(*hosts)
        for victim in [process(name) for name in victims]:
            victim.kill()
        wait_for(lambda: script("status").returncode, "the TaskManager to die")
        assert script("up").returncode == 0

    return story.survive(kill)


@every_kind
def test_a_killed_taskmanager_loses_nothing_and_doubles_nothing(without_a_taskmanager, kind):
    scene = without_a_taskmanager[kind]
    assert_exact(scene.flink, scene.answer)


@pytest.fixture(scope="module")
def without_workers(story, without_a_taskmanager):
    def kill():
        (parent,) = process("pool").children()
        for worker in parent.children():
            worker.kill()

    return story.survive(kill)


@every_kind
def test_a_killed_worker_loses_nothing_and_doubles_nothing(without_workers, kind):
    scene = without_workers[kind]
    assert_exact(scene.flink, scene.answer)


def test_an_attached_command_reports_each_restart(story, without_workers):
    story.jobs["fixed"].says(r"(?s)(goes back to its last checkpoint.*){2}")


@pytest.fixture(scope="module")
def savepoints(story, without_workers):
    """By each of the three ways in the guide."""
    fixed, sliding, session = story.jobs.values()
    assert fixed.interrupt() == 0
    stopped = script("cli", "stop", sliding.id)
    assert stopped.returncode == 0, stopped.stderr
    ticket = rest(f"/jobs/{session.id}/stop", {})["request-id"]
    done = wait_for(lambda: session.get(f"/savepoints/{ticket}").get("operation"), "a savepoint")
    return {
        "fixed": fixed.says(r"--savepoint_path (\S+)")[1],
        "sliding": re.search(r"Path: (\S+)", stopped.stdout)[1],
        "session": done["location"],
    }


@every_kind
def test_a_savepoint_holds_no_pickle_and_no_password(savepoints, kind):
    folder = Path(urlsplit(savepoints[kind]).path)
    content = b"".join(path.read_bytes() for path in folder.iterdir())
    assert content.count(b'"inputs":{"kafka:') == 3, "the positions should be legible"
    for mark in (b"probstream.", b"pickle", b"\x80\x04\x95", b"\x80\x05\x95", PASSWORD.encode()):
        assert mark not in content


def test_an_attached_command_ends_with_a_tally(story, savepoints):
    tally = Outcome(0, "", story.jobs["fixed"].stderr).tally
    assert 0 < tally["used"] < len(story.ledger.records)


@pytest.fixture(scope="module")
def resumed(story, savepoints):
    story.ledger.send(90, 100)
    for (kind, path), parallelism in zip(savepoints.items(), (1, 3, 3), strict=True):
        story.submit(kind, f"--parallelism={parallelism}", "--savepoint_path", path)
    story.await_running()
    story.settle(closed_by=90)
    story.ledger.send(190, 190)
    return story.settle(closed_by=190)


@every_kind
def test_a_savepoint_resumes_at_another_parallelism(story, resumed, kind):
    scene, job = resumed[kind], story.jobs[kind]
    assert job.get("/checkpoints")["latest"]["restored"]["is_savepoint"]
    assert max(vertex["parallelism"] for vertex in job.get()["vertices"]) != 2
    read = wait_for(lambda: job.counters().get("records_read"), "the counters")
    assert read < len(story.ledger.records) / 2, "it began again"
    assert_exact(scene.flink, scene.answer)
    assert_same(scene.flink, scene.direct)


def messages(url):
    bootstrap, topic = url.removeprefix("kafka://").split("/")
    with closing(Consumer({"bootstrap.servers": bootstrap, "group.id": topic})) as consumer:
        partition = TopicPartition(topic, 0, OFFSET_BEGINNING)
        consumer.assign([partition])
        _, count = consumer.get_watermark_offsets(partition, timeout=60)
        return [json.loads(message.value()) for message in consumer.consume(count, timeout=60)]


@every_kind
def test_no_pane_was_ever_empty(story, resumed, kind):
    panes = messages(story.panes[kind])
    assert {pane["pane"] for pane in panes} == {"early", "on_time", "late"}
    assert min(pane["items"] for pane in panes) > 0


def test_a_local_file_ends_with_the_same_windows(story, resumed):
    def complete():
        rows = map(json.loads, story.file.read_text().split("\n")[:-1])
        last = {(row["key"], row["window_start"]): row["items"] for row in rows}
        return list(map(last.get, sorted(last))) == [a["items"] for _, a in sorted(answer.items())]

    answer = resumed["fixed"].answer
    wait_for(complete, "the file")


@every_kind
def test_each_reject_is_saved_once(story, resumed, kind):
    with psycopg.connect(story.stores[kind]) as database:
        rows = database.execute("SELECT late, record FROM probstream_rejects ORDER BY 1").fetchall()
    assert [late for late, _ in rows] == [False, True]
    assert rows[0][1] == "{broken"


def test_the_password_shows_nowhere(story, resumed):
    logs = [STATE / f"{name}.log" for name in SERVERS]
    texts = [log.read_text(errors="replace") for log in logs]
    for job in story.jobs.values():
        pages = [job.get(page) for page in ("", "/config", "/plan", "/exceptions")]
        texts += [job.stderr, json.dumps(pages)]
    assert "checkpointingInterval" in "".join(texts), "the job's options should be among these"
    assert not any(PASSWORD in text for text in texts)
