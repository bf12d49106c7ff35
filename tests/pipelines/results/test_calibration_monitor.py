"""The warning about the truth comes when it should, and seldom otherwise."""

import numpy as np
import pytest

from probstream.pipelines.results.calibration_monitor import CalibrationMonitor
from probstream.sketches import Items, TruthSketch
from support.cli import call
from support.streams import fed, to_items


@pytest.mark.parametrize("labels", [1, 10, 1000])
def test_it_is_rare_on_calibrated_streams(labels):
    rng, warned = np.random.default_rng(labels), 0
    for _ in range(200):
        values = rng.zipf(1.1, (3000, 1)) % labels
        probs = rng.beta(0.2, 1, (3000, 1))
        outcomes = np.where(rng.random((3000, 1)) < probs, values, -1).ravel()
        warned += bool(
            CalibrationMonitor(
                fed(TruthSketch(), to_items(values, probs).with_truth(outcomes))
            ).warning()
        )
    assert warned <= 2


@pytest.mark.parametrize(("observed", "warned"), [(239, False), (241, True), (159, True)])
def test_it_comes_at_four_deviations(observed, warned):
    items = Items.from_dicts([{"a": 0.5}] * 400).with_truth(
        ["a"] * observed + ["b"] * (400 - observed)
    )
    assert bool(CalibrationMonitor(fed(TruthSketch(), items)).warning()) == warned


@pytest.mark.parametrize("flags", [[], ["--window=10s", "--slide=2s"], ["--session=3s"]])
def test_each_item_counts_once_whatever_the_windows(tmp_path, flags):
    lines = (f"{n},k{n % 7},0.5,1\n" for n in range(100))
    (path := tmp_path / "x.csv").write_text("".join(["time,key,prob,o\n", *lines]))
    said = call("run", path, "--occurred=o", *flags).stderr
    assert "occurred 100 times, against an expected 50.0 ± 5.0" in said
