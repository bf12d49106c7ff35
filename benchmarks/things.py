"""Things, frames and derived columns, on 1,000 cameras that each have 20 things in view."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from .figures import ratio
from .process import PROBSTREAM, measure, race

CAMERAS, IN_VIEW = 1000, 20
LABELS = pa.array(["car", "truck", "bus", "person", "bicycle"])
START = 1_767_607_200

COLUMNS = ["--key", "camera", "--value", "label", "--window", "10s"]
PLAIN = ["--prob", "score"]
THINGS = [*PLAIN, "--entity", "track", "--entity-gap", "5s"]
FRAMES = [*PLAIN, "--frame", "frame"]
DERIVED = ["--derive", "damped=score * 0.9", "--prob", "damped", "--filter", "score > 0.35"]


def run(frames=500):
    with tempfile.TemporaryDirectory() as name:
        short, long = (_write(Path(name) / f"{n}.csv", n) for n in (frames // 10, frames))
        best = race(
            1,
            plain=_finite(long, PLAIN),
            things=_finite(long, THINGS),
            frames=_finite(long, FRAMES),
            derived=_finite(long, DERIVED),
            short=_finite(short, THINGS),
            live_plain=_live(long, PLAIN),
            live_things=_live(long, THINGS),
            live_short=_live(short, THINGS),
        )
    memory = partial(ratio, field="megabytes", at_most=1.3)
    return [
        ratio("--entity ÷ the same records without it", best.things, best.plain, at_most=3),
        ratio("The same, live from a pipe", best.live_things, best.live_plain, at_most=3),
        memory("--entity: memory at ten times the length", best.things, best.short),
        memory("The same, live from a pipe", best.live_things, best.live_short),
        ratio("--frame ÷ without it", best.frames, best.plain, at_most=1.5),
        ratio("A derived column and a filter ÷ without", best.derived, best.plain, at_most=1.5),
    ]


def _finite(path, flags):
    return partial(measure, [*PROBSTREAM, "run", path, *COLUMNS, *flags])


def _live(path, flags):
    command = [*PROBSTREAM, "run", "-", "--follow", *COLUMNS, *flags]
    return partial(measure, ["sh", "-c", 'cat "$0" | "$@"', path, *command])


def _write(path, frames):
    """A frame a second. A thing stays for ten frames on average, and one label in ten flickers."""
    rng, size = np.random.default_rng(0), CAMERAS * IN_VIEW
    cameras = pa.array([f"camera-{n}" for n in range(CAMERAS)]).take(np.arange(size) // IN_VIEW)
    tracks, next_track = np.arange(size), size

    def table(frame):
        labels = (tracks + (rng.random(size) < 0.1)) % len(LABELS)
        return pa.table(
            {
                "time": np.full(size, START + frame),
                "camera": cameras,
                "frame": np.full(size, frame),
                "track": tracks,
                "label": LABELS.take(labels),
                "score": rng.integers(30, 100, size) / 100,
            }
        )

    options = pyarrow.csv.WriteOptions(quoting_style="none")
    with pyarrow.csv.CSVWriter(path, table(0).schema, write_options=options) as writer:
        for frame in range(frames):
            writer.write_table(table(frame))
            gone = np.flatnonzero(rng.random(size) < 0.1)
            tracks[gone] = next_track + np.arange(len(gone))
            next_track += len(gone)
    return path
