"""Nested JSON beside Arrow's parser alone, as whole processes pinned to one core."""

import numpy as np
import orjson

from . import workload
from .process import race
from .speed import job, ratio, rival

FRAMES = 4_000_000

_AT_A_TIME = 100_000
_BOXES = ("--window", "1m", "--key", "camera", "--value", "boxes.cls", "--prob", "boxes.conf")


def run():
    frames = detections()
    best = race(
        2,
        parse=rival("parse", frames),
        every=job(frames, *_BOXES, "--independent"),
        cars=job(frames, *_BOXES, "--records", "boxes", "--where", "cls=class-1"),
    )
    return [
        ratio("Speed beside Arrow's parser, every box", best.parse, best.every, at_least=0.5),
        ratio("Speed beside Arrow's parser, one class", best.parse, best.cars, at_least=0.5),
    ]


def detections(frames=FRAMES):
    """Ten minutes of twenty cameras. A frame has three boxes on average, and some have none."""

    def write(path):
        rng = np.random.default_rng(0)
        with path.open("wb") as file:
            for first in range(0, frames, _AT_A_TIME):
                file.writelines(_lines(rng, range(first, min(first + _AT_A_TIME, frames)), frames))

    return workload._made(f"frames-{frames}.jsonl", write)


def _lines(rng, numbers, frames):
    counts = rng.poisson(3, len(numbers)).tolist()
    total = sum(counts)
    boxes = (
        {"cls": f"class-{cls}", "conf": conf, "box": corners}
        for cls, conf, corners in zip(
            (workload.zipf(rng, total) % 80).tolist(),
            rng.random(total).round(4).tolist(),
            rng.integers(0, 1920, (total, 4)).tolist(),
            strict=True,
        )
    )
    for number, count in zip(numbers, counts, strict=True):
        frame = {
            "time": 1_767_607_200_000 + number * workload.MINUTES * 60_000 // frames,
            "camera": f"camera-{number % 20}",
            "boxes": [next(boxes) for _ in range(count)],
        }
        yield orjson.dumps(frame, option=orjson.OPT_APPEND_NEWLINE)
