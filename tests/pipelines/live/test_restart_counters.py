"""A resumed job's record counters begin at 0, which is where Prometheus takes a reset to begin."""

from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from support.live import append, lines
from support.services import free_ports


def test_counters_leave_out_what_the_checkpoint_had_read(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = "a.jsonl", "--follow", "--time-unit=s", "--window=10s", "--checkpoint=state"
    append(Path("a.jsonl"), lines(1, 2, 3))
    assert run(*job, read=3).code == 0
    append(Path("a.jsonl"), lines(4, 5))
    (port,), pages = free_ports(1), []

    def scrape():
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as page:
            pages.append(page.read().decode())
        return True

    assert run(*job, f"--metrics={port}", read=5, then=scrape).tally["read"] == 5
    assert "\nprobstream_records_read_total 2.0\n" in pages[0]
