"""Stored sketches open for ever, and anything else is refused.

The files under stored/ were written by the release of their version. Never write them again.
Run this file to add those of a new version.
"""

import dataclasses
import json
import zlib
from pathlib import Path

import numpy as np
import pytest

from probstream import sketches
from probstream.sketches import (
    AGGREGATES,
    DistinctSketch,
    Items,
    SketchFormatError,
    Summary,
    SumSketch,
)
from probstream.sketches.kernels.wire import VERSION
from support.streams import fed
from support.truth import close, expected_counts, pick

STORED = Path(__file__).parent / "stored"
COARSE = {"epsilon": 0.3, "delta": 0.2, "seed": 7}
SETTINGS = {
    "CountSketch": {},
    "SumSketch": {},
    "AvgSketch": {},
    "DistinctSketch": COARSE,
    "RepeatRateSketch": COARSE,
    "QuantilesSketch": {"rank_error": 0.05},
    "TopSketch": {"top": 3},
    "Summary": COARSE | {"rank_error": 0.05, "top": 3},
    "MinSketch": {},
    "MaxSketch": {},
    "ChanceSketch": {"chances": ["count>=2", "count(1)=1", "count(a)>180"]},
    "TruthSketch": {},
    "AccuracySketch": {},
}
INPUTS = {
    "numbers": [{1: 0.5, 2.5: 0.25}, {1: 1}, {2**60 + 1: 0.125}],
    "labels": [{"car": 0.2, "véhicule lourd": 0.7}, {"car": 0.5, 3: 0.5}],
    "many-numbers": [
        {n / 4: (1 + n % 7) / 8, -(n % 3) - 1: 0.125 / (1 + n % 3)} for n in range(4500)
    ],
    "many-labels": [
        {f"n{n}": (1 + n % 7) / 8, "abc"[n % 3]: 0.125 / (1 + n % 3)} for n in range(4500)
    ],
}
SINCE_3 = ("share", "missed", "corrected", "corrected_ci_low", "corrected_ci_high")
SAMPLES = sorted(STORED.glob("v*/*.bin"))


def sample(name, stream, version):
    settings, dicts = SETTINGS[name], INPUTS[stream]
    if name == "Summary" and version > 1 and not stream.startswith("many"):
        settings = (
            settings
            | SETTINGS["ChanceSketch"]
            | {
                "aggregates": [*AGGREGATES, "min", "max", *["accuracy"] * (version > 2)],
                "truth": True,
            }
        )
    truths = [min(item, key=item.get) for item in dicts]
    if version > 2:
        truths[1] = "unlisted"
    return fed(getattr(sketches, name)(**settings), Items.from_dicts(dicts).with_truth(truths))


def figures(sketch, version=VERSION):
    """Those that a release of that version gave."""
    found = json.loads(json.dumps(sketch.estimate(), default=dataclasses.astuple))
    if version == 1 and isinstance(sketch, Summary):
        found["top"] = [pick(entry, ("value", "count", "low", "high")) for entry in found["top"]]
    if version == 1 and isinstance(sketch, sketches.TopSketch):
        return [top[:4] for top in found]
    if version == 2 and isinstance(sketch, sketches.TopSketch):
        return [top[:6] for top in found]
    if version == 2 and isinstance(sketch, Summary | sketches.TruthSketch):
        name = "top" if "top" in found else "values"
        found[name] = [
            {k: v for k, v in entry.items() if k not in SINCE_3} for entry in found[name]
        ]
    return found


def without_ranks(sketch, version):
    found = figures(sketch, version)
    if isinstance(sketch, Summary):
        return {k: v for k, v in found.items() if not k.startswith(("median", "quant"))}
    return [] if isinstance(sketch, sketches.QuantilesSketch) else found


def test_version_1_holds_no_spread_by_value():
    stored = Summary.from_bytes((STORED / "v1/Summary.labels.bin").read_bytes())
    merged = fed(stored, [{"new": 1}]).estimate()["top"]
    assert [(entry["stddev"], entry["p_seen"]) for entry in merged] == close(
        [(None, 1.0), (None, 0.6), (None, 0.7)]
    )


def test_every_kind_has_stored_samples():
    assert {path.stem.split(".")[0] for path in SAMPLES} == set(SETTINGS)


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_stored_bytes_open_and_merge_with_todays(path):
    name, stream = path.stem.split(".")
    kind = getattr(sketches, name)
    stored = kind.from_bytes(path.read_bytes())
    expected = json.loads((path.parent / "estimates.json").read_text())[path.stem]
    version = int(path.parent.name[1:])
    assert figures(stored, version) == close(expected)

    # The same items again meet the same hashes, cells and counters only if none has moved.
    fresh = sample(name, stream, version)
    stored.merge(fresh)
    fresh.merge(fresh.copy())
    assert without_ranks(stored, version) == close(without_ranks(fresh, version))

    # Which values a quantile summary keeps is no part of the format, but its bounds must hold.
    if name in ("QuantilesSketch", "Summary") and stream == "many-numbers":
        counts = expected_counts(INPUTS[stream])
        values, weights = zip(*sorted(counts.items()), strict=True)
        median = values[np.cumsum(weights).searchsorted(sum(weights) / 2)]
        found = figures(stored)
        low, high = found[1:3] if name != "Summary" else (found["median_low"], found["median_high"])
        assert low <= median <= high < low + 200


def sealed(body):
    return body + zlib.crc32(body).to_bytes(4, "little")


def test_every_truncation_and_every_flipped_byte_is_refused():
    data = fed(Summary(), INPUTS["labels"]).to_bytes()
    for at in range(len(data)):
        flipped = data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]
        for damaged in (data[:at], flipped, sealed(data[: min(at, len(data) - 5)])):
            with pytest.raises(SketchFormatError, match=r"expected .*found"):
                Summary.from_bytes(damaged)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"\x80\x04not a sketch", "begins with b'PS', found b'.x80.x04'"),
        (SumSketch().to_bytes(), "expected a DistinctSketch, found a SumSketch"),
        (sketches.AvgSketch().to_bytes(), "found an AvgSketch"),
        (sealed(b"PSd\x09"), "expected format version 1 to 3, found 9; upgrade"),
        (sealed(DistinctSketch().to_bytes()[:-4] + b"x"), "expected its end"),
    ],
)
def test_foreign_bytes_are_named(data, message):
    with pytest.raises(SketchFormatError, match=message):
        DistinctSketch.from_bytes(data)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("stream", INPUTS)
def test_damage_under_a_valid_checksum_is_refused_or_harmless(stream):
    rng = np.random.default_rng(0)
    body = fed(Summary(**SETTINGS["Summary"]), INPUTS[stream]).to_bytes()[:-4]
    refused = 0
    for _ in range(500):
        damaged = bytearray(body)
        damaged[rng.integers(min(len(body), 3000))] = rng.choice([0, 1, 0x7F, 0xF0, 0xFF])
        try:
            summary = Summary.from_bytes(sealed(bytes(damaged)))
        except SketchFormatError:
            refused += 1
        else:
            json.dumps(Summary.merged([summary, summary]).estimate(), allow_nan=False)
    assert refused


if __name__ == "__main__":
    (folder := STORED / f"v{VERSION}").mkdir()
    estimates = {}
    for name in SETTINGS:
        large = ["many-numbers"] * (
            name not in ("CountSketch", "SumSketch", "TruthSketch", "AccuracySketch")
        )
        for stream in INPUTS if name == "Summary" else ["numbers", *large]:
            sketch = sample(name, stream, VERSION)
            (folder / f"{name}.{stream}.bin").write_bytes(sketch.to_bytes())
            estimates[f"{name}.{stream}"] = figures(sketch)
    lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in estimates.items())
    (folder / "estimates.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
