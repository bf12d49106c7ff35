"""Every way to run a job, behind one call: `entry(lines, options, request)` gives an `Answer`.

Options are given as `summarize` takes them. Every job has windows of ten seconds. Those of a live
input that never ends are closed by the records at `CLOSED_BY`.
"""

import contextlib
import io
import json
import logging
import os
import threading
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import apache_beam as beam

from probstream.pipelines import summarize
from probstream.pipelines.errors import ProbstreamError, UsageError
from probstream.pipelines.live import FollowFiles, ReadKafka
from probstream.pipelines.runners.live.engine import LocalSink
from probstream.transforms import Summarize, Windows

from .cli import call
from .flink import ON_FLINK, PATIENCE, Run
from .live import Sender
from .services import wait_for

CLOSED_BY = 50
"""Cases end with records at this time, whose window is no part of an answer."""
_WINDOW = {"window": "10s"}


@dataclass
class Answer:
    counts: dict
    """The expected count of each (key, window's start in seconds, value as text)."""
    rejects: list
    """The reason for each."""
    said: str
    """Notes and warnings."""


def finite_command(lines, options, request):
    return _command([_file(lines), *_flags(_WINDOW | options)])


def live_command(lines, options, request):
    return _command([_pipe(lines), "--follow", *_flags(_WINDOW | options)])


def job_file(lines, options, request):
    settings = {"inputs": [_file(lines)], **_WINDOW, **options}
    Path("job.toml").write_text("".join(f"{k} = {_toml(v)}\n" for k, v in settings.items()))
    return _command(["--config", "job.toml"])


def notebook(lines, options, request):
    with contextlib.redirect_stderr(io.StringIO()) as said:
        table = summarize(_file(lines), rejects="rejects.jsonl", **_WINDOW | options)
    return Answer(_counts_in(table.to_pylist()), saved_rejects(), said.getvalue())


def follow_files(lines, options, request):
    return _own_pipeline(FollowFiles(_pipe(lines), Windows(size=10), **options), request)


def read_kafka(lines, options, request):
    source = ReadKafka(url := request.getfixturevalue("topic")(), Windows(size=10), **options)
    Sender(url).send(*lines)
    return _own_pipeline(source, request)


def finite_on_flink(lines, options, request):
    request.getfixturevalue("cluster")
    return _command([_file(lines), *_flags(_WINDOW | options), *ON_FLINK])


def live_on_flink(lines, options, request):
    request.getfixturevalue("cluster")
    output = Path("out.jsonl")
    words = _file(lines), "--follow", "--rejects=rejects.jsonl", f"--output={output}"
    with Run(*words, *_flags(_WINDOW | options), *ON_FLINK) as job:
        job.says("the job is running")
        wait_for(output.read_text, "the first window", PATIENCE)
        job.next_checkpoint()
        assert job.interrupt() == 0, job.stderr
        rows = map(json.loads, output.read_text().splitlines())
        return Answer(_counts_in(rows), saved_rejects(), job.stderr)


def saved_rejects():
    return [json.loads(line)["reason"] for line in Path("rejects.jsonl").read_text().splitlines()]


def _command(words):
    outcome = call("run", *words, "--rejects=rejects.jsonl")
    if outcome.code:
        raise (UsageError if outcome.code == 2 else ProbstreamError)(outcome.stderr)
    assert outcome.tally["rejected"] == len(saved_rejects())
    return Answer(_counts_in(outcome.rows), saved_rejects(), outcome.stderr)


def _own_pipeline(source, request):
    log = request.getfixturevalue("caplog")
    log.set_level(logging.INFO, "probstream")
    panes, rejects = [], []
    pipeline = beam.Pipeline()
    events, refused = pipeline | source.with_rejects()
    events | Summarize.Events(Windows(size=10)) | "Panes" >> LocalSink(panes.extend)
    refused | "Rejects" >> LocalSink(rejects.extend)
    result = pipeline.run()
    if isinstance(source, FollowFiles):
        result.wait_until_finish()
    else:
        try:
            wait_for(lambda: any(pane.end == 30 * 10**6 for pane in panes), "the last window")
        finally:
            result.cancel()
    counts = {
        (pane.key, pane.start // 10**6, str(entry["value"])): entry["count"]
        for pane in panes
        if pane.start < CLOSED_BY * 10**6
        for entry in pane.summary.estimate()["top"]
    }
    return Answer(counts, [reject.reason for reject in rejects], log.text)


def _counts_in(rows):
    def seconds(start):
        return int((datetime.fromisoformat(start) if isinstance(start, str) else start).timestamp())

    return {
        (row["key"], seconds(row["window_start"]), str(entry["value"])): entry["count"]
        for row in rows
        if seconds(row["window_start"]) < CLOSED_BY
        for entry in row["top"]
    }


def _file(lines):
    Path("in.jsonl").write_text("".join(f"{line}\n" for line in lines))
    return "in.jsonl"


def _pipe(lines):
    os.mkfifo(path := Path("pipe").absolute())
    text = "".join(f"{line}\n" for line in lines)
    threading.Thread(target=path.write_text, args=(text,), daemon=True).start()
    return str(path)


def _flags(options):
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if value is True:
            yield flag
        elif isinstance(value, dict):
            yield from (f"{flag}={left}={right}" for left, right in value.items())
        elif isinstance(value, list):
            yield f"{flag}={','.join(map(str, value))}"
        else:
            yield f"{flag}={value}"


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    return json.dumps(value)
