"""`Summarize.Events` with a `Pooling`, against plain Python, for any order and batching."""

import json
import random
from base64 import b64decode
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing import test_stream
from apache_beam.transforms.userstate import get_dofn_specs

from probstream.sketches import Items, SketchFormatError, SketchMismatch, Summary
from probstream.sketches.summary import plan_of
from probstream.transforms import Events, Pooling, Summarize, Windows
from probstream.transforms.summarize_events import SummarizeToPaneBatches
from probstream.windowing import merge, pooling
from probstream.windowing.alerts import Alerts
from probstream.windowing.pane import Panes
from probstream.windowing.things import ThingPartials
from support.pipelines import run
from support.things import Sighting, draw_sightings, things_by_window, things_of
from support.truth import close

SHAPES = [{"size": 10}, {"size": 10, "slide": 4}, {"gap": 3}]
SETTINGS = {"aggregates": ["count", "distinct", "top"], "truth": True, "chances": ["count>=2"]}


def items_of(sightings):
    items = Items.from_dicts(one.dist for one in sightings)
    return items.with_truth([one.truth for one in sightings])


def events(sightings):
    times, keys, entities, *_ = zip(*sightings, strict=True)
    micros = np.round(np.array(times) * 1e6).astype(np.int64)
    return Events(items_of(sightings), micros, pa.array(keys, pa.string()), entities=entities)


def batches_of(sightings, rng, count):
    cuts = sorted(rng.sample(range(1, len(sightings)), count - 1))
    return [sightings[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)]


def draw_pooling(rng):
    return {
        "entity_gap": rng.choice([0.5, 4, 13]),
        "pool": rng.choice(["mean", "max"]),
        "min_sightings": rng.choice([1, 2, 3]),
    }


def figures(summary):
    """The estimate, without the order of the top values, which rounding decides among equals."""
    estimate = summary.estimate()
    return estimate | {"top": {str(entry["value"]): entry for entry in estimate["top"]}}


def assert_as_defined(outputs, sightings, shape, options):
    things, filtered = things_of(sightings, **options | ({} if shape else {"entity_gap": None}))
    expected = {}
    for window, members in things_by_window(things, **shape).items():
        (summary := Summary(**SETTINGS)).update(items_of(members))
        expected[window] = figures(summary)
    panes = [pane for batch in outputs if isinstance(batch, Panes) for pane in batch.each()]
    found = {
        (pane.key, pane.start and pane.start / 1e6, pane.end and pane.end / 1e6): figures(
            pane.summary
        )
        for pane in panes
    }
    assert [pane.timing for pane in panes] == ["on_time"] * len(expected)
    assert found == close(expected)
    assert sum(batch.filtered for batch in outputs if not isinstance(batch, Panes)) == filtered


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("shape", [{}, *SHAPES], ids=str)
def test_partials_give_the_same_things_in_any_order_and_batching(shape, seed, monkeypatch):
    monkeypatch.setattr(pooling, "_MIN_MERGE_ROWS", 1)
    monkeypatch.setattr(merge, "_MIN_MERGE_BYTES", 1)
    rng = random.Random(seed)
    values = [("car", "truck", "bus"), (1, 2.5, -3)][seed // 2 % 2]
    sightings, options = draw_sightings(rng, 150, values=values), draw_pooling(rng)
    if seed % 2:
        rng.shuffle(sightings)
    windows = Windows(**shape, pooling=Pooling(**options))
    parts = [ThingPartials.of(events(batch), windows) for batch in batches_of(sightings, rng, 7)]
    parts = [ThingPartials.decode(part.encode(windows), windows) for part in parts]
    parts.sort(key=lambda part: part.firsts.min())
    outputs = list(pooling.summarize_things(parts, windows, plan_of(SETTINGS), Alerts()))
    assert_as_defined(outputs, sightings, shape, options)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 7))]
)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_stream_counts_every_sighting_that_meets_its_deadline(shape, seed):
    """The watermark is as far ahead as it can be without making a later sighting too late."""
    rng = random.Random(f"{shape} {seed}")
    sightings, options = draw_sightings(rng, 80, seconds=40), draw_pooling(rng)
    sightings.sort(key=lambda one: one.time + rng.uniform(0, 6))
    windows = Windows(**shape, lateness=rng.choice([0, 2]), pooling=Pooling(**options))
    batches, stream = list(map(events, batches_of(sightings, rng, 8))), test_stream.TestStream()
    reached = -1
    for at, batch in enumerate(batches):
        deadline = min(windows.deadlines(later.times).min() for later in batches[at:])
        if (watermark := (int(deadline) - 1) // 1000) > reached:
            stream.advance_watermark_to(beam.utils.timestamp.Timestamp(micros=watermark * 1000))
            reached = watermark
        stream.add_elements([batch])
    stream.advance_watermark_to_infinity()
    step = SummarizeToPaneBatches(windows, Alerts(), shards=[1, 2, None][seed % 3], **SETTINGS)
    assert_as_defined(run(lambda p: p | stream | step, streaming=True), sightings, shape, options)


def test_a_window_closes_one_gap_after_its_end():
    """The stream stops at each watermark until the panes that it allows have been emitted."""
    stream = test_stream.TestStream().advance_watermark_to(0)
    stream.add_elements(
        [events([Sighting(t, "a", e, {"car": 1}) for t, e in ((8, "1"), (9, "2"))])]
    )
    stream.advance_watermark_to(13.999).add_elements([events([Sighting(14, "a", "2", {"car": 1})])])
    stream.advance_watermark_to(15).advance_watermark_to_infinity()
    step = Summarize.Events(Windows(size=10, pooling=Pooling(entity_gap=5)))
    stamp = beam.Map(lambda pane, at=beam.DoFn.TimestampParam: (at.micros + 1, pane))
    found = run(lambda p: p | stream | step | stamp, streaming=True)
    counts = [(at / 1e6, pane.end / 1e6, pane.summary.estimate()["count"]) for at, pane in found]
    assert counts == [(15, 10, 1), (25, 20, 1)]


def test_bounded_input_gives_panes_of_things():
    seen = [Sighting(0, "a", "7", {"car": 0.75}), Sighting(1, "a", "7", {"truck": 0.5})]
    batches = [events([one]) for one in (*seen, Sighting(1, "a", "8", {"bus": 1}))]
    step = Summarize.Events(Windows(pooling=Pooling(min_sightings=2)))
    (pane,) = run(lambda p: p | beam.Create(batches) | step)
    top = {entry["value"]: entry["count"] for entry in pane.summary.estimate()["top"]}
    assert top == {"car": 0.375, "truck": 0.25}


def test_mistakes_are_named():
    windows, items = Windows(size=1, pooling=Pooling()), Items.from_dicts([{"car": 1}])
    with pytest.raises(ValueError, match="needs an id for every item"):
        ThingPartials.of(Events(items, [0]), windows)
    with pytest.raises(ValueError, match="'mean' or 'max'"):
        Pooling(pool="median")
    saved = ThingPartials.of(Events(items, [0], entities=[7]), windows).encode(windows)
    with pytest.raises(SketchFormatError, match="truncated or damaged"):
        ThingPartials.decode(saved[:-1], windows)
    with pytest.raises(SketchMismatch, match=r"pool mean .* this job has .* pool max"):
        ThingPartials.decode(saved, Windows(size=1, pooling=Pooling(pool="max")))


def test_stored_things_go_on_with_new_sightings():
    sample = json.loads((Path(__file__).parent / "stored" / "things-3.json").read_text())
    windows = Windows(size=10, pooling=Pooling())
    new = ThingPartials.of(events([Sighting(4, "é", "7", {"car": 0.5})]), windows)
    both = ThingPartials.concat([ThingPartials.decode(b64decode(sample["things"]), windows), new])
    things = both.merged(windows).ended(windows).events
    assert (things.keys.to_pylist(), things.times.tolist()) == ([None, "é"], [3e6, 4e6])
    assert things.items.to_dicts() == [{2.5: 1}, {"car": 0.5, "bus": 0.25 / 3}]
    assert things.items.true_values().values.decode().to_list() == ["van"]


def test_saved_state_finds_its_step_cells_and_timers_by_these_names():
    pipeline, windows = beam.Pipeline(), Windows(size=10, pooling=Pooling())
    panes = pipeline | beam.Create([]) | Summarize.Events(windows, streaming=True)
    step = panes.producer.inputs[0].producer
    cells, timers = ({spec.name for spec in specs} for specs in get_dofn_specs(step.transform.fn))
    assert step.full_label == "Summarize/Things"
    assert cells == {"things", "new-things", "things-status", "held", "waiting", "status"}
    assert timers == {"ts-things-due", "ts-things-probe", "ts-early"}
