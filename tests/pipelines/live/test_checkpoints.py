"""`--checkpoint`: what is resumed, what is taken back and what is refused."""

import json
import os
import re
import shutil
import struct
import threading
import zlib
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from apache_beam.coders import BytesCoder
from apache_beam.runners.direct.direct_userstate import DirectUserStateContext
from apache_beam.transforms.userstate import get_dofn_specs

from support.cli import call
from support.live import Sender, append, lines, record
from support.results import close_to

SECONDS = ("--time-unit=s", "--delay=0", "--idle=1h")
SAVING = ("--checkpoint=state", "--checkpoint-every=1h")
JOB = ("in.jsonl", "--follow", "--window=10s", *SECONDS, *SAVING)
INPUT = Path("in.jsonl")

STORED_INPUT = "".join(
    f"{record(time, value, key=key, prob=0.5)}\n"
    for value, (key, time) in enumerate(
        zip("aaabaabc", (1, 2, 21, 22, 23, 24, 25, 60), strict=True)
    )
)
STORED_JOBS = {
    kind: ("in.jsonl", "--follow", windows, "--lateness=30s", "--alert=count<9", *SECONDS)
    for kind, windows in (("fixed", "--window=10s"), ("session", "--session=5s"))
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    append(INPUT, lines(1, 2, 11))


def panes(rows):
    return [(row["window_start"][17:19], row["pane"], row["items"]) for row in rows]


def written(name):
    return panes(map(json.loads, Path(name).read_text().splitlines()))


def saved():
    return sorted(Path("state").glob("*.checkpoint"))


def test_a_clean_stop_repeats_nothing_and_loses_nothing(run):
    first = run(*JOB, "--lateness=10s", read=3)
    append(INPUT, lines(3))
    second = run(*JOB, "--lateness=10s", read=4)
    append(INPUT, lines(12, 35, 4))
    third = run(*JOB, "--lateness=10s", read=7)
    assert panes(first.rows) == [("00", "on_time", 2)]
    assert panes(second.rows) == [("00", "late", 3)]
    assert panes(third.rows) == [("10", "on_time", 2)]
    assert (third.tally["used"], third.tally["late"], len(saved())) == (6, 1, 2)
    assert "a restart" not in first.stderr


def test_a_topic_resumes_where_latest_first_began(run, topic):
    sender = Sender(url := topic())
    sender.send(1, 11)
    job = (url, "--window=10s", "--start=latest", *SECONDS, *SAVING)
    run(*job, crash=True)
    sender.send(12, 21, 31)
    assert panes(run(*job, read=3).rows) == [("10", "early", 1), ("20", "on_time", 1)]


def test_a_crash_takes_back_only_the_jobs_own_rows_since_the_checkpoint(run):
    outputs = ("-ox.jsonl", "-ox.parquet", "--rejects=bad.jsonl")
    run(*JOB, *outputs, read=3)
    append(INPUT, lines(21) + "junk\n")
    assert run(*JOB, *outputs, read=5, crash=True).code == 1
    assert len(written("x.jsonl")) == 2
    shutil.copy(min(Path("x.parquet").iterdir()), "x.parquet/part-29990101T000000-other.parquet")
    run(*JOB, *outputs, read=5)
    assert written("x.jsonl") == [("00", "on_time", 2), ("10", "on_time", 1)]
    assert pq.read_table("x.parquet")["items"].to_pylist() == [2, 1, 2]
    assert Path("bad.jsonl").read_text().count("junk") == 1


def test_an_output_that_was_rotated_since_the_checkpoint_is_found(run):
    run(*JOB, "-ox.jsonl", read=3)
    append(INPUT, lines(21))

    def rotate():
        if not Path("x.jsonl.1").exists():
            Path("x.jsonl").rename("x.jsonl.1")
            append(INPUT, lines(31))
        return Path("x.jsonl").exists()

    run(*JOB, "-ox.jsonl", read=4, then=rotate, crash=True)
    run(*JOB, "-ox.jsonl", read=5)
    assert [pane[0] for pane in written("x.jsonl.1") + written("x.jsonl")] == ["00", "10", "20"]


@pytest.mark.parametrize("crash", [False, True])
def test_rows_that_are_not_known_to_be_the_jobs_are_never_cut(run, crash):
    run(*JOB, "-ox.jsonl", read=3)
    run(*JOB, "-ox.jsonl", crash=crash)
    text = ("" if crash else Path("x.jsonl").read_text()) + '{"mine": 1}\n' * 500
    Path("x.jsonl").write_text(text)
    done = run(*JOB, "-ox.jsonl")
    assert Path("x.jsonl").read_text() == text
    assert ("x.jsonl was moved or changed" in done.stderr) == crash


@pytest.mark.parametrize(
    ("words", "change"),
    [
        ("--window=20s", "size was 10.0 and is now 20.0"),
        ("--key=site", 'key was not set and is now ["site"]'),
        ("--aggregates=count", "aggregates was"),
        ("other.jsonl", "inputs was"),
    ],
)
def test_other_settings_are_refused(run, words, change):
    run(*JOB, read=3)
    before = {path: path.read_bytes() for path in saved()}
    done = run(*JOB, words)
    assert (done.code, change in done.stderr) == (2, True), done.stderr
    assert {path: path.read_bytes() for path in saved()} == before


def test_the_flags_that_a_late_record_advises_may_change(run):
    run(*JOB, read=3)
    assert run(*JOB, "--delay=1m", "--idle=2h", "--early=1s", "-ox.csv").tally["read"] == 3


def test_flags_that_never_worked_leave_no_checkpoint(run):
    append(Path("in.csv"), "time,reading\n" + "1,5\n" * 60)
    assert run("in.csv", *JOB[1:], "--value=typo", read=60).code == 2
    assert run("in.csv", *JOB[1:], "--value=reading", read=60).tally["used"] == 60


def test_a_second_job_is_refused_before_it_touches_anything(run):
    others = []
    first = run(*JOB, read=3, then=lambda: [others.append(call("run", *JOB, "-ox.csv"))])
    assert (first.code, others[0].code, Path("x.csv").exists()) == (0, 2, False)
    assert "another job is running with --checkpoint state" in others[0].stderr


@pytest.mark.parametrize("harm", ["emptied", "cut", "version", "cell"])
def test_damage_falls_back_on_the_checkpoint_before_and_then_refuses(run, harm):
    def damage(path):
        data = bytearray(path.read_bytes())
        data[22 if harm == "version" else -9] ^= harm in ("version", "cell")
        path.write_bytes({"emptied": b"", "cut": data[:-1]}.get(harm, data))

    run(*JOB, "-ox.jsonl", read=3)
    damage(saved()[-1])
    assert "is damaged" in run(*JOB, "-ox.jsonl", read=3).stderr
    assert written("x.jsonl") == [("00", "on_time", 2)]
    for path in saved():
        damage(path)
    done = run(*JOB, "-ox.jsonl")
    assert (done.code, "no sound checkpoint before it" in done.stderr) == (1, True)


def test_a_checkpoint_of_a_later_release_is_refused(run):
    run(*JOB)
    data = bytearray(saved()[-1].read_bytes()[:-4])
    data[22] = 3
    saved()[-1].write_bytes(data + struct.pack("<I", zlib.crc32(data)))
    done = run(*JOB)
    assert (done.code, "has version 3 and this release reads up to 2" in done.stderr) == (1, True)


@pytest.mark.parametrize("kind", STORED_JOBS)
def test_a_checkpoint_of_version_1_resumes(run, kind):
    """It was taken after the first five records, with one alert out and one window closed."""
    INPUT.write_text(STORED_INPUT)
    unbroken = run(*STORED_JOBS[kind], "--checkpoint=other", read=8)
    shutil.copytree(Path(__file__).parent / "stored" / f"checkpoint-v1-{kind}", "state")
    resumed = run(*STORED_JOBS[kind], "--checkpoint=state", read=8)
    assert resumed.tally == unbroken.tally
    assert resumed.rows == close_to(unbroken.rows[1:])
    assert resumed.stderr.count('"alert"') == unbroken.stderr.count('"alert"') - 1


LABELLED_INPUT = "".join(
    f"{record(time, 'cat', prob=0.75, id=time // 3, seen='cat' if time % 2 else 'dog')}\n"
    for time in (*range(1, 27), 60)
)
LABELLED_JOBS = {
    kind: ("in.jsonl", "--follow", "--truth=seen", "--aggregates=top,accuracy", *flags, *SECONDS)
    for kind, flags in {
        "fixed": ["--window=10s"],
        "things": ["--window=10s", "--entity=id", "--entity-gap=2s", "--min-sightings=3"],
    }.items()
}


@pytest.mark.parametrize("kind", LABELLED_JOBS)
def test_a_checkpoint_of_version_2_resumes(run, kind):
    """It was taken after the first 16 records, with one window closed and things in view."""
    INPUT.write_text(LABELLED_INPUT)
    unbroken = run(*LABELLED_JOBS[kind], "--checkpoint=other", read=27)
    shutil.copytree(Path(__file__).parent / "stored" / f"checkpoint-v2-{kind}", "state")
    resumed = run(*LABELLED_JOBS[kind], "--checkpoint=state", read=27)
    assert (resumed.tally, len(unbroken.rows)) == (unbroken.tally, 3)
    assert resumed.rows == close_to(unbroken.rows[1:])


def test_the_marks_of_version_1_take_back_what_a_crash_left(run):
    """The job was killed after its second window and its second reject."""
    shutil.copytree(Path(__file__).parent / "stored/checkpoint-v1-crash", ".", dirs_exist_ok=True)
    done = run(*JOB, "--aggregates=count", "-ox.parquet", "--rejects=bad.jsonl", read=6)
    assert (done.code, done.stderr.count("took back")) == (0, 2)
    assert pq.read_table("x.parquet")["items"].to_pylist() == [2, 1]
    assert Path("bad.jsonl").read_text().count("junk") == 2


def test_no_saved_state_is_read_by_a_coder_that_unpickles(run, monkeypatch):
    coders, begin = [], DirectUserStateContext.__init__

    def spy(context, step, fold, key_coder):
        coders.extend([key_coder, *(spec.coder for spec in get_dofn_specs(fold)[0])])
        begin(context, step, fold, key_coder)

    monkeypatch.setattr(DirectUserStateContext, "__init__", spy)
    run(*JOB, read=3)
    run("in.jsonl", "--follow", "--session=5s", *SECONDS, read=3)
    assert set(map(type, coders)) == {BytesCoder}


def test_a_pipe_that_ended_has_closed_its_windows_for_good():
    def through_a_pipe(text):
        threading.Thread(target=append, args=(Path("pipe"), text), daemon=True).start()
        return call("run", "pipe", *JOB[1:])

    os.mkfifo("pipe")
    first, second = through_a_pipe(lines(1, 11)), through_a_pipe(lines(12, 21))
    assert [pane[0] for pane in panes(first.rows + second.rows)] == ["00", "10", "20"]
    assert second.tally["late"] == 1
    assert "a pipe cannot be read again" in first.stderr


def test_without_a_checkpoint_the_job_says_what_a_restart_does_and_when(run):
    done = run(*JOB[:-2], read=3)
    stamped = r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ probstream: note: .* a restart will replay"
    assert len(re.findall(stamped, done.stderr, re.MULTILINE)) == 1


@pytest.mark.parametrize(
    ("windows", "expected"),
    [
        ("--window=10s", [("10", "early", 1), ("20", "on_time", 1)]),
        ("--session=5s", [("14", "early", 1), ("25", "on_time", 1)]),
    ],
)
def test_a_window_that_latest_cut_into_is_never_on_time(run, windows, expected):
    job = ("in.jsonl", "--follow", windows, "--start=latest", *SECONDS, *SAVING)
    run(*job)
    append(INPUT, lines(14, 25, 35))
    assert panes(run(*job, read=3).rows) == expected


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (". --follow --window=1m --checkpoint=state", "state is among the inputs"),
        ("in.jsonl --follow --window=1m --checkpoint-every=1s", "needs --checkpoint DIR"),
        ("in.jsonl --follow --window=1m --checkpoint=in.jsonl", "is a file"),
        ("in.jsonl --follow --window=1m --checkpoint=x --runner=FlinkRunner", "keeps its own"),
        ("in.jsonl --follow --window=1m --metrics=localhost", "is no port"),
    ],
)
def test_a_wrong_call_names_its_fix(run, words, advice):
    done = run(*words.split())
    assert (done.code, advice in done.stderr) == (2, True), done.stderr
