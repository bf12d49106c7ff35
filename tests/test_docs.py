"""The examples in the docs run and print what they say, and the docs' links lead somewhere."""

import doctest
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from probstream.pipelines.cli import main
from support import flink
from support.live import Sender, record
from support.services import need, wait_for

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
QUICK = ("README.md", "quickstart.md", "cli.md", "library.md")
"""Each example starts a process, so the other pages are left to `make test-slow`."""
EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
STEP = re.compile(
    r"""^\$[ ](
        .*<<'?(\w+)'?\n(?s:.*?)^\2  # a command with a here-document,
        | (?:.*[\\|]\n)*.*          # or one whose lines are continued
    )\n((?:(?!\$[ ]).*\n)*)         # what it prints""",
    re.MULTILINE | re.VERBOSE,
)


def shell(command, folder):
    """Standard output and error, as a terminal would interleave them."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", command],
        cwd=folder,
        env=os.environ | {"PATH": path, "PYTHONUNBUFFERED": "1", "COLUMNS": "100"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    return done.returncode, done.stdout


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in QUICK else pytest.mark.slow)
        for page in PAGES
        if EXAMPLE.search(page.read_text())
    ],
)
def test_examples_on_the_page(page, tmp_path):
    script = ""
    examples = EXAMPLE.findall(page.read_text())
    for at, (language, text) in enumerate(examples):
        if language == "python":
            # A page's Python is one script. It runs when a command may need what it wrote.
            script += text
            if at + 1 == len(examples) or examples[at + 1][0] != "python":
                (tmp_path / "page.py").write_text(script)
                code, printed = shell("python page.py", tmp_path)
                assert code == 0, printed
            continue
        for command, _, expected in STEP.findall(text):
            code, printed = shell(command, tmp_path)
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert doctest.OutputChecker().check_output(expected, printed, flags), printed
            assert code == 0 or "error" in expected, printed


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """Those that GitHub makes of the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each link within the project."""
    found = re.findall(r"\]\((?!\w+://)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / (path or page.name)).resolve(), anchor) for path, anchor in found]


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert [path for path, _ in links(page) if not path.exists()] == []
    assert [(path, name) for path, name in links(page) if name and name not in anchors(path)] == []


def test_the_readme_lists_every_page():
    assert {page.resolve() for page in PAGES[1:]} <= {path for path, _ in links(PAGES[0])}


@pytest.mark.parametrize(
    "command", ["run", "query", "watch", "add-truth", "calibrate", "dashboard", "generate", "demo"]
)
def test_every_flag_is_documented(command, capsys):
    assert main([command, "--help"]) == 0
    flags = set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE))
    documented = set(re.findall(r"--[\w-]+", "".join(page.read_text() for page in PAGES)))
    assert flags
    assert flags - documented == set()


def test_the_beam_example(tmp_path):
    code, printed = shell(f"python '{ROOT}/examples/beam_pipeline.py'", tmp_path)
    assert code == 0
    assert "eu minute 0: 1.85 queries; animal 1.10, car 0.65, film 0.10" in printed


def test_the_digits_example_accounts_for_every_image(tmp_path):
    _, printed = shell(f"python '{ROOT}/examples/digits.py'", tmp_path)
    rows = re.findall(r"^ +\d +(\d+) +([\d.]+) +([\d.]+) +([\d.]+)$", printed, re.MULTILINE)
    totals = [sum(map(float, column)) for column in zip(*rows, strict=True)]
    assert totals == pytest.approx([2 * 599] * 4, abs=1)
    before, after = re.findall(r"total error .* ([\d.]+) +([\d.]+)", printed)[1]
    assert float(after) < float(before) / 2


@pytest.mark.slow
def test_the_inference_example_accounts_for_every_image(tmp_path):
    _, printed = shell(f"python '{ROOT}/examples/run_inference.py'", tmp_path)
    rows = re.findall(r"^\d: ([\d.]+) ± ([\d.]+) expected, (\d+) in truth$", printed, re.MULTILINE)
    assert sum(float(count) for count, _, _ in rows) == pytest.approx(898, abs=0.5), printed
    assert all(abs(float(count) - int(truth)) < 3 * float(sd) for count, sd, truth in rows)


def test_the_kafka_example(topic):
    example = ROOT / "examples" / "kafka_average.py"
    readings = [("00:03", 10, 1), ("00:20", 100, 0.5), *[("02:00", 0, 1)] * 3]
    Sender(url := topic()).send(
        *(record(f"2026-01-05T10:{time}Z", v, prob=p, sensor="a") for time, v, p in readings)
    )
    with subprocess.Popen([sys.executable, example, url], stdout=subprocess.PIPE) as job:
        try:
            assert job.stdout.readline() == b"a 32.5\n"
        finally:
            job.kill()


@pytest.mark.flink
@pytest.mark.timeout(600)
def test_the_guides_pipeline_runs_on_flink(topic, tmp_path):
    need("the local Flink cluster: run deploy/flink.sh up", flink.script("status").returncode == 0)
    guide = (ROOT / "docs" / "guides" / "beam-to-flink.md").read_text()
    (write, _, _), (_, _, expected) = STEP.findall(EXAMPLE.findall(guide)[1][1])
    fill = re.search(r"^probstream generate .*", guide, re.MULTILINE)[0]
    submit = re.search(r"^python speeds.py .*?(?=^```)", guide, re.MULTILINE | re.DOTALL)[0]
    submit = submit.replace("localhost:8081", flink.MASTER).replace("localhost:50000", flink.POOL)
    version = flink.rest("/overview")["flink-version"].rpartition(".")[0]
    submit = re.sub(r"flink\.jar [\d.]+", f"flink.jar {version}", submit)
    variables = f"topic={topic()}; PATH='{Path(sys.executable).parent}':$PATH"
    assert shell(f"{variables}\n{write}\n{fill}", tmp_path) == (0, "")

    log = flink.STATE / "pool.log"
    logged = log.stat().st_size
    command = ["bash", "-c", f"{variables}; exec {submit}"]
    with subprocess.Popen(command, cwd=tmp_path, start_new_session=True) as script:

        def has_printed():
            assert script.poll() is None
            printed = log.read_bytes()[logged:].decode()
            return all(line in printed for line in expected.splitlines())

        try:
            wait_for(has_printed, "the windows in the pool's log", flink.PATIENCE)
        finally:
            for job in flink.rest("/jobs/overview")["jobs"]:
                if job["name"] == "speeds" and job["end-time"] < 0:
                    flink.rest(f"/jobs/{job['jid']}?mode=cancel", method="PATCH")
            with suppress(ProcessLookupError):
                os.killpg(script.pid, signal.SIGKILL)  # The script, and its job server.
