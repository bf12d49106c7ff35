"""`--metrics`, as a scraper and a real Prometheus see it."""

import json
import shutil
import socket
import subprocess
import time
from contextlib import closing
from functools import partial
from http.client import HTTPConnection
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from probstream.pipelines.runners.flink import splittable
from probstream.pipelines.runners.live import metrics
from probstream.pipelines.sources.live.watermarks.reader import WatermarkedReader
from support.live import append, lines, record, source
from support.services import DEPLOY, free_ports, need

PROMETHEUS = DEPLOY / "prometheus"


@pytest.fixture
def port():
    return free_ports(1)[0]


@pytest.fixture
def job(tmp_path, monkeypatch, port):
    monkeypatch.chdir(tmp_path)
    append(Path('a"\n.jsonl'), lines(1, 2, 25, 3) + "junk\n")
    return ['a"\n.jsonl', "--follow", "--time-unit=s", "--window=10s", f"--metrics={port}"]


def get(port, path):
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request("GET", path)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()
    finally:
        connection.close()


def scrape(port):
    families = text_string_to_metric_families(get(port, "/metrics")[1])
    return {
        (sample.name.removeprefix("probstream_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_the_figures_are_the_jobs(run, job, port):
    seen = {}

    def look():
        seen.update(scrape(port))
        return seen["open_windows",]

    began = time.time()
    assert run(*job, "--checkpoint=state", "--rejects=bad.jsonl", read=5, then=look).code == 0
    expected = {
        ("records_read_total",): 5,
        ("records_used_total",): 3,
        ("records_rejected_total",): 1,
        ("records_late_total",): 1,
        ("panes_written_total", "on_time"): 1,
        ("panes_written_total", "late"): 0,
        ("watermark_timestamp_seconds",): 20,
        ("open_windows",): 1,
        ("backlog_bytes", 'a"\\n.jsonl'): 0,
        ("write_seconds_count", "results"): 1,
        ("write_seconds_count", "rejects"): 1,
        ("checkpoint_seconds_count",): 1,
    }
    assert {name: seen[name] for name in expected} == expected
    assert began < seen["watermark_age_seconds",] + 20 < time.time()
    assert (
        began < seen["last_checkpoint_timestamp_seconds",] < seen["last_write_timestamp_seconds",]
    )
    assert seen["state_bytes",] > 0


@pytest.mark.parametrize(
    ("windows", "count"),
    [("--window=10s", 3), ("--window=20s --slide=10s", 6), ("--session=4s", 4)],
)
def test_open_windows_are_counted_for_each_key(run, job, port, monkeypatch, windows, count):
    monkeypatch.setattr(metrics, "_LOOK_EVERY", 0)
    seen = ["a1", "a41", "b42", "a48", "a49", "c49"]
    append(Path("b.jsonl"), "".join(f"{record(int(one[1:]), key=one[0])}\n" for one in seen))
    words, counts = ["b.jsonl", *job[1:3], job[-1], *windows.split(), "--delay=9s"], []
    run(
        *words, "--lateness=1h", read=6, then=lambda: [counts.append(scrape(port)["open_windows",])]
    )
    assert counts == [count]


def test_health_fails_while_the_job_is_stuck_and_not_while_it_is_quiet(run, job, port, monkeypatch):
    answers, steps = [], iter(range(15))

    def look():
        answers.append(get(port, "/healthz"))
        if next(steps, None) is not None:
            return False
        time.sleep(1.1)  # As an output that blocks would.
        answers.append(get(port, "/healthz"))
        return True

    monkeypatch.setattr(metrics, "STUCK_AFTER", 1)
    assert run(*job, read=5, then=look).code == 0
    assert set(answers[:-1]) == {(200, "ok\n")}
    assert (answers[-1][0], answers[-1][1][:18]) == (503, "stuck: no progress")


def test_health_fails_while_a_broker_is_out_of_reach(run, job, port, monkeypatch):
    answers = []
    monkeypatch.setattr(WatermarkedReader, "outage", lambda _: 31)
    run(*job, then=lambda: [answers.extend(get(port, path) for path in ("/healthz", "/"))])
    assert [status for status, _ in answers] == [503, 404]
    assert "out of reach for 31 s" in answers[0][1]


def test_a_port_in_use_is_a_wrong_call(run, job, port):
    with socket.create_server(("127.0.0.1", port)):
        done = run(*job)
    assert (done.code, f"cannot serve --metrics at 127.0.0.1:{port}" in done.stderr) == (2, True)


def promtool(*words, **options):
    need("Debian's prometheus", shutil.which("promtool"))
    done = subprocess.run(["promtool", *words], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def test_promtool_accepts_the_metrics_and_the_rules_that_name_them(run, job, port):
    texts = []
    run(*job, "--checkpoint=state", read=5, then=lambda: [texts.append(get(port, "/metrics")[1])])
    promtool("check", "metrics", input=texts[0])
    promtool("check", "config", PROMETHEUS / "prometheus.yml")
    words = (PROMETHEUS / "alerts.yml").read_text().translate(str.maketrans("([", "  ")).split()
    named = {word for word in words if word.startswith("probstream_")}
    assert {name for name in named if f"# TYPE {name} " not in texts[0]} == set() != named


@pytest.mark.parametrize(
    ("series", "alerts"),
    [
        ({}, []),
        ({"records_read_total": "5+0x40", "watermark_age_seconds": "0+60x40"}, []),
        ({"backlog_messages": "9000-100x40", "watermark_age_seconds": "9000-100x40"}, []),
        ({"backlog_messages": "0+100x40"}, ["FallingBehind"]),
        ({"watermark_age_seconds": "0+60x40"}, ["ResultsOverdue"]),
        ({"records_late_total": "0+50x40"}, ["RecordsRefused"]),
        ({"last_checkpoint_timestamp_seconds": "0+0x40"}, ["CheckpointOld"]),
        ({"healthy": "0+0x40"}, ["Stuck"]),
    ],
    ids=["well", "quiet", "catching up", "behind", "held", "late", "unsaved", "stuck"],
)
def test_each_alert_fires_on_its_trouble_alone(tmp_path, series, alerts):
    well = {
        "records_read_total": "0+1000x40",
        "records_rejected_total": "3+0x40",
        "records_late_total": "0+0x40",
        "watermark_age_seconds": "5+0x40",
        "backlog_messages": "3+0x40",
        "last_checkpoint_timestamp_seconds": "0+60x40",
        "healthy": "1+0x40",
    }
    firing = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "35m",
        "exp_samples": [{"labels": f'{{alertname="Probstream{a}"}}', "value": 1} for a in alerts],
    }
    given = [{"series": f"probstream_{n}", "values": v} for n, v in (well | series).items()]
    case = {"interval": "1m", "input_series": given, "promql_expr_test": [firing]}
    plan = {"rule_files": [str(PROMETHEUS / "alerts.yml")], "tests": [case]}
    (tmp_path / "plan.yml").write_text(yaml.safe_dump(plan))
    promtool("test", "rules", tmp_path / "plan.yml")


@pytest.mark.slow
def test_prometheus_scrapes_the_job(run, job, port, tmp_path):
    need("Debian's prometheus", shutil.which("prometheus"))
    (web,) = free_ports(1)
    config = (PROMETHEUS / "prometheus.yml").read_text()
    Path("prometheus.yml").write_text(config.replace("9464", str(port)).replace("15s", "1s"))
    shutil.copy(PROMETHEUS / "alerts.yml", tmp_path)
    values = []

    def ask():
        query = quote('probstream_records_used_total{job="probstream"} > 0')
        try:
            status, text = get(web, f"/api/v1/query?query={query}")
        except ConnectionError:
            return False
        if status == 200:
            values.extend(found["value"][1] for found in json.loads(text)["data"]["result"])
        return values

    command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    with subprocess.Popen([*command, f"--web.listen-address=127.0.0.1:{web}"]) as server:
        try:
            assert run(*job, read=5, then=ask).code == 0
        finally:
            server.kill()
    assert values == ["3"]


def test_a_shard_on_a_cluster_reports_its_lag(tmp_path, monkeypatch):
    gauges = {}
    gauge = lambda _, name: SimpleNamespace(set=partial(gauges.__setitem__, name))  # noqa: E731
    monkeypatch.setattr(splittable.Metrics, "gauge", gauge)
    append(
        path := tmp_path / "a.jsonl", lines(*[time.time() - 500 + n / 100 for n in range(20_000)])
    )
    with closing(source(path).open()) as reader:
        read = sum(batch.size for batch in reader.poll())
        splittable._report_lag(reader, (2, 3))
    assert gauges["backlog_bytes_shard_2"] == path.stat().st_size - read > 0
    assert 300 < gauges["watermark_age_seconds_shard_2"] < 560
