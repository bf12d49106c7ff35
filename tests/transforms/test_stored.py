"""What a runner has kept for the CombineFns and `Summarize.PerKey` is taken up again."""

import base64
import json
from pathlib import Path
from unittest.mock import Mock

import apache_beam as beam
import pytest
from apache_beam.testing import test_stream
from apache_beam.transforms.userstate import get_dofn_specs
from apache_beam.transforms.window import FixedWindows, IntervalWindow, Sessions

from probstream import transforms
from probstream.sketches import SketchFormatError, Summary
from probstream.transforms import Summarize, TopFn
from probstream.transforms.per_key import ExtractOutputFn, KeyedStateFn

ITEMS = [{1: 0.5, 2: 0.25}, {2: 1.0}, {7: 0.125}]
WINDOW = IntervalWindow(0, 10)


def stored(name):
    samples = json.loads((Path(__file__).parent / "stored" / f"{name}.json").read_text())
    return {kind: base64.b64decode(text) for kind, text in samples.items()}


FIRST, ESTIMATED = stored("0.1.0"), stored("estimated-2")


class Cell:
    def __init__(self, value=None):
        self.value = value

    def read(self):
        return self.value

    def write(self, value=None):
        self.value = value

    clear = write


def sums(panes):
    step = ExtractOutputFn(Summary(), as_sketch=False)
    step.start_bundle()
    for pane in panes:
        step.process(pane.value, WINDOW, pane.timestamp, pane.pane_info)
    return [(out.value[1]["sum"], out.pane_info.index) for out in step.finish_bundle()]


@pytest.mark.parametrize("samples", [FIRST, ESTIMATED, stored("estimated-3")])
@pytest.mark.parametrize("kind", ESTIMATED)
def test_an_accumulator_goes_on(samples, kind):
    fn = getattr(transforms, kind)()
    decode = fn.get_accumulator_coder().decode
    alone = fn.extract_output(decode(samples[kind]))
    more = fn.extract_output(fn.add_input(decode(samples[kind]), {9: 0.5}))
    for found, expected in ((alone, fn.apply(ITEMS)), (more, fn.apply([*ITEMS, {9: 0.5}]))):
        if kind == "SummaryFn":
            found, expected = ([row[x] for x in ("sum", "median")] for row in (found, expected))
        elif hasattr(found, "value"):
            found, expected = found.value, pytest.approx(expected.value)
        assert found == expected


def test_an_estimate_of_an_older_version_is_made_again_with_the_newer_fields():
    fn = TopFn()
    best, *_ = fn.extract_output(fn.get_accumulator_coder().decode(ESTIMATED["TopFn"]))
    assert best.share == best.count / len(ITEMS)


def test_an_estimate_is_not_taken_for_the_answer_to_another_question():
    fn = TopFn(top=1)
    assert len(fn.extract_output(fn.get_accumulator_coder().decode(ESTIMATED["TopFn"]))) == 1


@pytest.mark.parametrize("key", ["a", b"abc", 7])
def test_an_open_and_a_closed_window_go_on(key):
    fold, arrival = KeyedStateFn(Summary(), lateness_us=5), (key, FIRST["partial"])
    cells = Cell(FIRST["open"]), Cell(), Mock()
    assert sums(fold.process(arrival, WINDOW, *cells)) == []
    assert sums(fold.on_due(key, WINDOW, *cells)) == [(7.75, 0)]

    cells = Cell(FIRST["closed"]), Cell(), Mock()
    late = [pane for _ in range(40) for pane in fold.process(arrival, WINDOW, *cells)]
    assert sums(late) == [(3.875 * (n + 1), n) for n in range(1, 41)]
    assert len(cells[0].value) < 10 * len(FIRST["closed"])
    assert sums(fold.on_due(key, WINDOW, *cells)) == []
    assert (cells[0].value, cells[1].value) == (None, None)


@pytest.mark.parametrize("state", [b"\x09", FIRST["open"][:-1]])
def test_foreign_state_is_refused(state):
    with pytest.raises(SketchFormatError, match="window state"):
        list(KeyedStateFn(Summary(), 0).on_due("a", WINDOW, Cell(state), Cell(), Mock()))


@pytest.mark.parametrize(
    ("windows", "steps"), [(FixedWindows(10), "Fold Estimate"), (Sessions(10), "Gather Merge")]
)
def test_the_steps_cells_and_timers_keep_their_names(windows, steps):
    pipeline = beam.Pipeline()
    pipeline | test_stream.TestStream() | beam.WindowInto(windows) | Summarize.Globally()
    labels = [step.full_label for step in pipeline.transforms_stack[0].parts[-1].parts]
    assert labels == [f"Summarize.Globally/{x}" for x in f"Key Condense {steps} Unkey".split()]
    names = {spec.name for specs in get_dofn_specs(KeyedStateFn(Summary(), 0)) for spec in specs}
    assert names >= {"held", "ts-window-due"}
