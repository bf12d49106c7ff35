"""`probstream dashboard` and `probstream demo`, as commands and as servers."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
import psutil
import pytest

from probstream.dashboard.api.endpoints import Api
from probstream.dashboard.web.page import STATIC
from probstream.dashboard.web.server import serving
from support.cli import COMMAND, call
from support.services import wait_for


@contextmanager
def running(*args, **environment):
    """Yield the process, and a client of the address that it prints."""
    command = [*COMMAND, *args, "--port", "0"]
    options = {"stderr": subprocess.PIPE, "text": True, "env": os.environ | environment}
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            found = next(filter(None, (re.search(r"http://\S+", line) for line in process.stderr)))
            with httpx.Client(base_url=found[0], timeout=120, trust_env=False) as client:
                yield process, client
        finally:
            process.kill()


def test_it_serves_on_loopback_without_beam_until_it_is_stopped(shelf, tmp_path):
    (tmp_path / "apache_beam.py").write_text("raise SystemExit('Beam was imported')")
    shelf.fill(["a"], range(3))
    with running("dashboard", shelf.target, PYTHONPATH=str(tmp_path)) as (process, client):
        assert client.base_url.host == "127.0.0.1"
        for path in ("", "plotly.min.js", "api/series", "api/keys", "api/series.csv"):
            assert client.get(path).status_code == 200
        process.terminate()
        assert (process.wait(120), process.stderr.read()) == (0, "")


@pytest.mark.slow
def test_the_demo_has_history_then_live_windows_and_ctrl_c_ends_all_of_it(tmp_path):
    with running("demo", TMPDIR=str(tmp_path)) as (process, client):
        history = client.get("api/series?last=25m&every=1m").json()["rows"]
        counts = sorted(row["count"] for row in history)
        assert len(history) in (25, 26)  # The newest step may have only just begun.
        assert counts[-1] > 1.25 * counts[12]  # The burst.
        keys = client.get("api/keys").json()["rows"]
        assert len(keys) == 6
        assert max(keys, key=lambda row: row["calibration_error"])["key"] == "uptown,west"
        assert client.get("api/series?where=camera=east").json()["alerts"]["count"] >= 6
        attention = client.get("api/attention?last=15m").json()
        marked = [[row["key"] for row in attention[kind]["rows"]] for kind in ("off", "silent")]
        assert marked == [["uptown,west"], ["uptown,coast"]]

        def live_pane():
            rows = client.get("api/series").json()["rows"]
            return any(row["pane"] == "early" and row["checked"] for row in rows)

        wait_for(live_pane, "an early pane from the job, with its truth")
        [job] = psutil.Process(process.pid).children()
        assert job.cmdline()[3:6] == ["run", "-", "--follow"]
        os.killpg(process.pid, signal.SIGINT)  # As a terminal does.
        assert (process.wait(120), process.stderr.read()) == (0, "")
    assert not job.is_running()
    assert not list(tmp_path.iterdir())


def test_only_loopback_names_are_answered(shelf, serve):
    client = serve(shelf.put("a", 0))
    for host in ("localhost", "LOCALHOST:9000", "127.0.0.1:8050", "[::1]:8050"):
        assert client.get("api/status", headers={"Host": host}).status_code == 200
    for host in ("example.test", "localhost.example.test", "127.0.0.1.example.test:80", "[", ""):
        for path in ("", "api/status", "static/main.js"):
            assert client.get(path, headers={"Host": host}).status_code == 403


def test_another_address_gets_a_warning_and_answers_to_any_name(shelf, capsys):
    class Public(socket.socket):
        """Bound to loopback, like every test's socket, but it claims otherwise."""

        def getsockname(self):
            return "0.0.0.0", super().getsockname()[1]

    with Api(shelf.put("a", 0).target) as api, Public() as listener:
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/api/status"
        with serving(api, listener):
            response = httpx.get(url, headers={"Host": "ops.test"}, timeout=120, trust_env=False)
    assert response.status_code == 200
    assert "anyone who can reach the port can read the store" in capsys.readouterr().err


def test_it_only_reads_and_allows_only_its_own_scripts(shelf, serve):
    client = serve(shelf.fill(["a"], range(12)))
    before = Path(shelf.target).read_bytes()
    for path in ("", "api/status", "api/series", "api/keys", "static/main.js"):
        assert client.post(path).status_code == client.delete(path).status_code == 405
        policy = client.get(path).headers["Content-Security-Policy"]
        assert policy.startswith("default-src 'none'; script-src 'self';")
        assert "unsafe" not in policy
    assert (STATIC.parent / "__init__.py").exists()
    assert client.get("static/%2e%2e/__init__.py").status_code == 404
    assert Path(shelf.target).read_bytes() == before


def test_a_password_stays_on_the_server(postgres):
    with Api(postgres.replace("postgres@", "postgres:secret@") + "?password=secret") as api:
        assert api.status()["store"] == postgres.rpartition("/")[2]


def test_mistakes_are_named(shelf):
    missing = call("dashboard", shelf.target, "--port", 0)
    assert (missing.code, "there is no store at" in missing.stderr) == (2, True)
    wrong = call("dashboard", shelf.target, "--port", 70000)
    assert (wrong.code, "not a port" in wrong.stderr) == (2, True)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = call("dashboard", shelf.put("a", 0).target, "--port", taken.getsockname()[1])
    assert (busy.code, "in use; choose another --port" in busy.stderr) == (1, True)


@pytest.mark.parametrize("command", [["dashboard", "x.db"], ["demo"]])
def test_without_the_extra_it_says_how_to_install_it(monkeypatch, command):
    monkeypatch.setitem(sys.modules, "plotly", None)
    outcome = call(*command)
    assert outcome.code == 2
    assert 'needs plotly; install the `dashboard` extra, with `pip install ".[dashboard]"`' in (
        outcome.stderr
    )
