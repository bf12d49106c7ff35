"""Every format and record shape gives each value the count that the definition gives it.

A seed draws some items and flags. `expected` counts them in plain Python. They are then written in
one record shape, in every format that can hold it, and read in batches of a random size.
For a long run, give the seeds to try for each shape:

    PROBSTREAM_SEEDS=4:300 pytest tests/pipelines/sources/test_differential.py
"""

import json
import math
import os
import random
import re
import shlex
from collections import Counter
from dataclasses import dataclass, field

import pytest

from support.formats import FORMATS

SEEDS = range(*map(int, os.environ.get("PROBSTREAM_SEEDS", "0:4").split(":")))

ABSENT_WORDS = ("None", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "null", "NULL")
INFINITIES = ("inf", "-Infinity", "1e999")
NUMBERS = ("0", "1", "1.0", "-2.5", "1e3", "1000", "+5", "9007199254740992", "9007199254740993")
ODD = ("", "007", "true", "True", "none", "-", "0x10", "[UNK]", "a.b", "it's", 'a "b"', "a,b")
SCRIPTS = ("кот", "猫", "قط", "é", "١٢")
ORDINARY = ("dog", "fox", "red kite", "values")
KINDS = (ABSENT_WORDS, INFINITIES, NUMBERS, ODD, SCRIPTS, ORDINARY)
SCALES = {
    "probability": lambda p: p,
    "percent": lambda p: 100 * p,
    "log": math.log,
    "logit": math.log,
}
CALIBRATION = {"slope": 0.5, "intercept": -0.25, "biases": {"cat": 1, "dog": -0.5, "1000": 0.75}}
REJECTED = object()


@dataclass
class Case:
    """Each item is a key and its alternatives, as (text, probability) pairs."""

    rng: random.Random
    pool: list
    items: list = field(default_factory=list)
    named: bool = False  # The texts are names: a map's keys, --outcomes or --classes.
    labels: bool = False
    independent: bool = False
    rejected_alone: bool = False  # An independent score is an element of a list, and so a record.
    typed: bool = False  # Numbers are written as numbers, and the empty text as null.
    scale: str = "probability"
    where: str | None = None  # `key` keeps the items of the key `north`, and `value` the cats.
    calibrated: bool = False


# The definition.


def value_of(text, case):
    """The value that a text stands for; None if it is absent."""
    if case.labels or not text:
        return text or None
    if text in ABSENT_WORDS + INFINITIES:
        return text if case.named else None if text in ABSENT_WORDS else REJECTED
    if re.fullmatch(r"[+-]?(0|[1-9][0-9]*)", text):
        return int(text)
    return float(text) if text in NUMBERS else text


def softmax(pairs):
    """Of the logarithms of these probabilities. A lone logit is set against a logit of 0."""
    total = sum(p for _, p in pairs) + (len(pairs) == 1)
    return [(value, p / total) for value, p in pairs]


def is_good(pairs):
    return all(value is not REJECTED for value, _ in pairs) and sum(p for _, p in pairs) <= 1.02


def calibrated(item):
    biases = CALIBRATION["biases"]
    weights = {
        value: p ** CALIBRATION["slope"]
        * math.exp(CALIBRATION["intercept"] + biases.get("1000" if value == 1000 else value, 0))
        for value, p in item.items()
    }
    absent = max(0, round(1 - sum(item.values()), 12)) ** CALIBRATION["slope"]
    return {value: weight / (sum(weights.values()) + absent) for value, weight in weights.items()}


def expected(case):
    """The count of each (key, value)."""
    counts = Counter()
    for key, alternatives in case.items:
        pairs = [(value_of(text, case), p) for text, p in alternatives]
        groups = [[pair] for pair in pairs] if case.independent else [pairs]
        if case.scale == "logit":
            groups = list(map(softmax, groups))
        good = [group for group in groups if is_good(group)]
        for group in good if case.rejected_alone or good == groups else ():
            item, total = Counter(), sum(p for _, p in group)
            for value, p in group:
                if value is not None:
                    item[value] += p / max(total, 1)
            for value, p in (calibrated(item) if case.calibrated else item).items():
                if {"key": key == "north", "value": value == "cat", None: True}[case.where]:
                    counts[key, value] += p
    return counts


# The record shapes. Each gives the flags, and a function from alternatives to one item's records.


def cell(text, case):
    if case.typed and re.fullmatch(r"0|-?[1-9][0-9]*(\.5)?|true|", text):
        return json.loads(text or "null")
    return text


def lists(case):
    def records(pairs):
        return [{"values": [cell(t, case) for t, _ in pairs], "probs": [p for _, p in pairs]}]

    return "", records


def dist_map(case):
    return "", lambda pairs: [{"dist": dict(pairs)}]


def dist_pairs(case):
    return "", lambda pairs: [{"dist": [[cell(t, case), p] for t, p in pairs]}]


def objects(pairs, case):
    return [{"label": cell(t, case), "score": p} for t, p in pairs]


def dist_objects(case):
    case.typed &= "" not in case.pool  # Here a null label is a missing one, and is rejected.
    return "", lambda pairs: [{"dist": objects(pairs, case)}]


def mixed(case):
    """Each record is either a map or two lists. As a map's key, `None` would be a label."""

    def records(pairs):
        if case.rng.random() < 0.5 and not dict(pairs).keys() & {*ABSENT_WORDS, *INFINITIES}:
            return [{"values": None, "probs": None, "dist": dict(pairs)}]
        return [lists(case)[1](pairs)[0] | {"dist": None}]

    return "", records


def paths(case):
    return "--value top.label --prob top.score", lambda pairs: [{"top": objects(pairs, case)}]


def elements(case):
    flags = "--records boxes --value label --prob score"
    return flags, lambda pairs: [{"boxes": objects(pairs, case)}]


def value_and_prob(case):
    return "", lambda pairs: [{"value": cell(t, case), "prob": p} for t, p in pairs]


def certain(case):
    return "", lambda pairs: [{"value": cell(t, case)} for t, _ in pairs]


def item_rows(case):
    def records(pairs):
        item = f"i{case.rng.getrandbits(48)}"
        return [{"id": item, "value": cell(t, case), "prob": p} for t, p in pairs]

    return "--item id", records


def column_pairs(case):
    def records(pairs):
        record = {}
        for n, (text, p) in enumerate([*pairs, ("", None), ("", None)][:3]):
            record |= {f"v{n}": cell(text, case), f"p{n}": p}
        return [record]

    return "--value v0,v1,v2 --prob p0,p1,p2", records


def outcomes(case):
    """Columns that are named for their labels, or else given them by the flag."""
    own = case.rng.random() < 0.5 and "values" not in case.pool
    columns = {text: text if own else f"c{n}" for n, text in enumerate(case.pool)}
    flag = ",".join(name if own else f"{name}={text}" for text, name in columns.items())
    return (
        f"--outcomes={shlex.quote(flag)}",
        lambda pairs: [{name: dict(pairs).get(text) for text, name in columns.items()}],
    )


def classes(case):
    return f"--classes={shlex.quote(','.join(case.pool))}"


def vector(case):
    return classes(case), lambda pairs: [{"probs": [dict(pairs).get(t, 0.0) for t in case.pool]}]


def class_numbers(case):
    """Lists of class numbers, some padded with a word for absent, as R pads a short top-k."""

    def records(pairs):
        padded = case.rng.random() < 0.2 and not (case.labels or case.typed)
        numbers = [cell(str(case.pool.index(t)), case) for t, _ in pairs] + ["NA"] * padded
        return [{"values": numbers, "probs": [p for _, p in pairs] + [None] * padded}]

    return classes(case), records


SHAPES = (
    *(lists, dist_map, dist_pairs, dist_objects, paths, elements, value_and_prob, certain),
    *(mixed, item_rows, column_pairs, outcomes, vector, class_numbers),
)
NAMED = (dist_map, outcomes, vector, class_numbers)
LONE = (elements, value_and_prob, certain)  # Each alternative is a record of its own.
VALUE_COLUMNS = {
    lists: "values",
    paths: "top.label",
    elements: "label",
    value_and_prob: "value",
    item_rows: "value",
    certain: "value",
}


def draw(shape, seed):
    """Four seeds in a row have every combination of a filter and a calibration."""
    rng = random.Random(f"{shape.__name__} {seed}")
    kinds = [NUMBERS] * 4 if rng.random() < 0.15 else rng.sample(KINDS, rng.randint(2, 6))
    pool = [text for kind in kinds for text in rng.sample(kind, rng.randint(1, 2))]
    pool = list(dict.fromkeys(pool + ["cat"] * (len(set(kinds)) > 1) + ["2"]))
    case = Case(rng, pool, named=shape in NAMED, calibrated=seed % 4 >= 2 and shape is not certain)
    case.labels, case.typed = rng.random() < 0.15, rng.random() < 0.4
    case.independent = shape not in (*LONE, item_rows) and rng.random() < 0.25
    case.rejected_alone = shape is paths
    if shape not in (certain, vector) and rng.random() < 0.3:
        padded = shape in (column_pairs, class_numbers)  # Padding keeps a logit from being lone.
        case.scale = rng.choice([scale for scale in SCALES if not (padded and scale == "logit")])
    if seed % 2:
        case.where = "value" if shape in VALUE_COLUMNS and "cat" in pool else "key"
    if shape in (outcomes, vector, class_numbers):  # A flag cannot spell these.
        pool[:] = [text for text in pool if text not in ("", "a,b")]
    if shape is certain:  # With no probability beside it, this is a list of one.
        pool[:] = [text for text in pool if text != "[UNK]"]
    if case.where == "value":  # No rule says whether an unwanted value's fault rejects its record.
        pool[:] = [text for text in pool if text not in INFINITIES]
    case.items = [draw_item(case, shape) for _ in range(rng.choice([3, 20, 90]))]
    # A job fails if it can use no record at all.
    case.items.append(("north", [("cat" if "cat" in pool else "2", 1)]))
    return case


def draw_item(case, shape):
    """Probabilities are in 64ths, so single precision holds them. 65 is rounding, and 80 bad."""
    rng = case.rng
    texts = rng.sample(case.pool, 1 if shape in LONE else rng.randint(1, min(3, len(case.pool))))
    over = [] if case.where == "value" else [65, 80]
    total = rng.choice([*[rng.randint(8, 63)] * 12, 64, 64, 64, *over])
    cuts = [0, *sorted(rng.sample(range(1, total), len(texts) - 1)), total]
    probs = [1] if shape is certain else [(cuts[n + 1] - cuts[n]) / 64 for n in range(len(texts))]
    return rng.choice(["north", "south"]), list(zip(texts, probs, strict=True))


def flags_of(case, shape, folder):
    flags = [f"--scores {case.scale}"] * (shape is not certain)
    flags += ["--labels"] * case.labels + ["--independent"] * case.independent
    if case.where:
        flags.append("--where key=north" if case.where == "key" else "--where {}=cat")
    if case.calibrated:
        header = {"kind": "probstream calibration", "version": 1, "floor": 0}
        (folder / "calibration.json").write_text(json.dumps(header | CALIBRATION))
        flags.append(f"--calibration {folder / 'calibration.json'}")
    return " ".join(flags).replace("{}", VALUE_COLUMNS.get(shape, ""))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("shape", SHAPES)
def test_each_value_has_the_count_that_the_definition_gives(shape, seed, tmp_path):
    case = draw(shape, seed)
    flags, records_of = shape(case)
    flags += f" {flags_of(case, shape, tmp_path)}"
    records = [
        {"key": key} | record
        for key, alternatives in case.items
        for record in records_of([(text, SCALES[case.scale](p)) for text, p in alternatives])
    ]
    right, wrong, tried = expected(case), {}, 0
    for read in FORMATS:
        counts = read(records, flags, tmp_path / read.__name__, case.rng)
        if counts is not None:
            tried += 1
            # `support.reading` rounds each probability to six places.
            off = (v for v in {*right, *counts} if abs(right[v] - counts[v]) > 1e-4)
            if differences := {value: (counts[value], right[value]) for value in off}:
                wrong[read.__name__] = differences
    assert not wrong, f"(found, right) under {flags}, with the labels {case.pool}"
    assert tried >= 5
