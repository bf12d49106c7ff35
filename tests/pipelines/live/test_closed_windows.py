"""Windows that skip Beam's state give the rows that they would have given through it."""

import json
import os
import random
import threading

import pytest

from probstream.pipelines.cli import main
from probstream.pipelines.runners.live import closed_windows
from probstream.pipelines.runners.live.closed_windows import ClosedWindows


def _replay(folder, name, flags):
    """The rows of a sparse, slightly disordered history, which comes through a pipe."""
    rng, pipe, output = random.Random(0), folder / f"{name}.pipe", folder / f"{name}.jsonl"
    records = (
        {"time": 20 * n + rng.randrange(40), "key": rng.choice("ab"), "prob": rng.randrange(9) / 8}
        for n in range(150)
    )
    # Long lines, so that no one poll holds them all.
    text = "".join(json.dumps(record | {"note": "x" * 4000}) + "\n" for record in records)
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=[text], daemon=True).start()
    words = f"--follow --delay 40s --alert count>=1 --time-unit s {flags}".split()
    assert main(["run", str(pipe), *words, "-o", str(output)]) == 0
    lines = output.read_text().splitlines()
    return [json.loads(line, parse_float=lambda text: round(float(text), 9)) for line in lines]


@pytest.mark.parametrize(
    "flags",
    [
        "--window 1m",
        pytest.param("--window 1m --lateness 2m", marks=pytest.mark.slow),
        pytest.param("--window 150s --slide 1m", marks=pytest.mark.slow),
    ],
)
def test_the_shortcut_gives_the_same_rows_in_the_same_order(tmp_path, monkeypatch, flags):
    take, kept = ClosedWindows.take, []

    def spy(self, *arguments):
        kept.append(events := take(self, *arguments))
        return events

    monkeypatch.setattr(ClosedWindows, "take", spy)
    monkeypatch.setattr(closed_windows, "_FEWEST_WINDOWS", 1)
    fast = _replay(tmp_path, "fast", flags)
    assert len(kept) > 1 and sum(map(len, kept)) < 120
    monkeypatch.setattr(closed_windows, "_FEWEST_WINDOWS", 10**6)
    assert fast == _replay(tmp_path, "plain", flags)
