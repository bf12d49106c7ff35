"""The shapes that models give, sketches as elements, and elements that are no items."""

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.ml.inference.base import PredictionResult
from apache_beam.transforms.window import FixedWindows, Sessions
from apache_beam.typehints import typehints

from probstream.sketches import (
    AvgEstimate,
    AvgSketch,
    InvalidItem,
    Items,
    SketchMismatch,
    Summary,
    TopValue,
)
from probstream.transforms import AvgFn, CountFn, SumFn, Summarize, SummaryFn, TopFn
from support.pipelines import run, run_windowed, timed
from support.streams import fed, small_items
from support.truth import close

SCORES = [{"label": "cat", "score": 0.25}, {"label": "dog", "score": 0.5}]
SHAPES = [
    [0.25, 0.5],
    (0.25, 0.5),
    *(np.array([0.25, 0.5], kind) for kind in (np.float16, np.float32, np.float64)),
    np.array([[0.25, 0.5]]),
    [[0.25, 0.5]],
    [["cat", 0.25], ["dog", 0.5]],
    SCORES,
    [{"label": "cat", "score": 0.125}] * 2 + SCORES[1:],
    [("cat", 0.25), ("dog", 0.5)],
    {"sequence": "woof", "labels": ["dog", "cat"], "scores": np.array([0.5, 0.25])},
]


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_is_the_same_item(shape):
    fn = TopFn(classes=np.array(["cat", "dog"]))
    for element in (shape, PredictionResult("example", shape)):
        assert [(top.value, top.count) for top in fn.apply([element])] == [
            ("dog", 0.5),
            ("cat", 0.25),
        ]


def test_classes_are_positions_by_default_and_one_label_may_come_alone():
    assert SumFn().apply([[0.25, 0.25, 0.5]]).value == 1.25
    assert TopFn().apply(SCORES)[0] == TopValue("dog", 0.5, 0.5, 0.5)
    assert CountFn().apply([{"label": 0.25, "score": 0.5}]).value == 0.75


def test_a_lone_label_may_be_a_class_number():
    found = TopFn().apply([{"label": label, "score": 0.5} for label in (0, 1, np.int64(7))])
    assert [(top.value, top.count) for top in found] == [(0, 0.5), (1, 0.5), (7, 0.5)]
    assert CountFn().apply([{"label": 1, "score": 0, "word": 0}]).value == 1


def test_no_classes_are_not_the_default_ones():
    with pytest.raises(InvalidItem, match="expected 0 probabilities, found 2"):
        TopFn(classes=[]).apply([[0.25, 0.5]])


def test_a_series_and_a_frame_name_their_classes():
    frame = pd.DataFrame({"cat": [0.25], "dog": [0.5]})
    assert [(top.value, top.count) for top in TopFn().apply([frame, frame.iloc[0]])] == [
        ("dog", 1),
        ("cat", 0.5),
    ]


@pytest.mark.parametrize(
    ("element", "message"),
    [
        ({"cat": 1.5}, r"element \{'cat': 1.5\}: probability 1.5 is outside"),
        ({"cat": "likely"}, r"element \{'cat': 'likely'\}: expected dicts"),
        ([0.5] * 3, r"element \[0.5, 0.5, 0.5\]: expected 2 probabilities, found 3"),
        (PredictionResult([1], np.int64(1)), "call predict_proba"),
    ],
)
def test_a_bad_element_is_named_by_its_content(element, message):
    with pytest.raises((InvalidItem, TypeError), match=message):
        CountFn(classes=["cat", "dog"]).apply([{"cat": 1}] * 700 + [element])


def test_summarize_names_the_key_too():
    pairs = [("a", {1: 1})] * 700 + [("gate", {1: 1.5})]
    with pytest.raises(Exception, match=r"element \{1: 1.5\} of key 'gate': probability 1.5"):
        run(lambda p: p | beam.Create(pairs) | Summarize.PerKey())


def test_bad_elements_go_aside_and_leave_no_trace_in_sessions():
    bad = {4: {1: 1.5}, 5: {(1, 2): 1}, 6: "text", 50: {1: None}}
    pairs = [(time, ("a", item)) for time, item in ({1: {2: 1}, 8: {3: 1}} | bad).items()]

    def build(pipeline):
        windowed = timed(pipeline, pairs) | beam.WindowInto(Sessions(5))
        results, rejects = windowed | Summarize.PerKey().with_rejects()
        return (results | beam.MapTuple(lambda _, row: row["sum"]), rejects) | beam.Flatten()

    found = {int(window.start): (one, int(window.end)) for one, window in run_windowed(build)}
    assert (found.pop(1), found.pop(8)) == ((2, 6), (3, 13))
    assert {time: one.element for time, (one, _) in found.items()} == bad
    assert (found[50][0].key, found[50][0].reason) == ("a", "the probability is missing")


@pytest.mark.parametrize(
    "step",
    [
        lambda **options: beam.CombinePerKey(SummaryFn(**options)),
        lambda **options: Summarize.PerKey(**options),
    ],
)
def test_minutes_roll_up_into_hours(step):
    items = small_items(np.random.default_rng(0), 60)
    found = run_windowed(
        lambda p: (
            timed(p, [(100 * n, (n % 2, item)) for n, item in enumerate(items)])
            | "Minutes" >> beam.WindowInto(FixedWindows(300))
            | "Fine" >> step(as_sketch=True)
            | beam.Reshuffle()
            | "Hours" >> beam.WindowInto(FixedWindows(3600))
            | "Coarse" >> step(top=3)
        )
    )
    assert {(key, int(window.start)): row for (key, row), window in found} == {
        (key, 100 * first): close(
            fed(Summary(top=3), items[first + key : first + 36 : 2]).estimate()
        )
        for key in (0, 1)
        for first in (0, 36)
    }


def test_a_sketch_of_another_kind_is_refused():
    assert AvgFn().apply([fed(AvgSketch(), [{10: 1}]), AvgSketch(), {100: 0.5}]).value == 32.5
    with pytest.raises(SketchMismatch, match="expected an AvgSketch, found a Summary"):
        AvgFn().apply([Summary()])


def test_empty_batches_and_sketches_are_empty_results():
    pairs = [("a", Items.from_dicts([])), ("b", {1: 1}), ("c", Summary())]
    found = run(lambda p: p | beam.Create(pairs) | Summarize.PerKey())
    assert {key: row["items"] for key, row in found} == {"a": 0, "b": 1, "c": 0}


@pytest.mark.parametrize(
    ("step", "kind"),
    [
        (beam.CombinePerKey(AvgFn()), AvgEstimate),
        (beam.CombinePerKey(AvgFn(as_sketch=True)), AvgSketch),
        (beam.CombinePerKey(TopFn()), typehints.List[TopValue]),
        (Summarize.PerKey(), typehints.Dict[str, typehints.Any]),
    ],
)
def test_outputs_have_types(step, kind):
    results = beam.Pipeline() | beam.Create([("a", {1: 1.0})]) | step
    assert results.element_type == typehints.Tuple[str, kind]
