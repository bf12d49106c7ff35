"""`/api/attention`: open episodes, silent keys, and keys whose probabilities are off."""

import random
from dataclasses import replace

import numpy as np
import pytest

from probstream.dashboard.api import attention
from probstream.pipelines import summarize
from probstream.pipelines.store import query
from probstream.windowing.windows import Windows
from support.cli import call
from support.dashboards import Shelf, at, get
from support.streets import street_store


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(attention, "_PATIENCE", 0)


def found(client, kind, **asked):
    return get(client, "api/attention", **asked)[kind]["rows"]


def watch(shelf, *flags):
    call("watch", shelf.target, *flags, "--from", at(0), "--once")


def test_the_faulty_camera_and_the_silent_one_are_marked(tmp_path, serve):
    client = serve(streets := street_store(tmp_path / "streets.db"))
    assert found(client, "silent") == [{"key": "uptown,coast", "since": at(14)}]
    (west,) = found(client, "off")
    entries = query(streets.target, keys="uptown,west", per_value=True).to_pylist()
    worst = max(entries, key=lambda entry: abs(entry["z"] or 0))
    figures = {"observed": worst["observed"], "expected": worst["checked_count"], "z": worst["z"]}
    assert west == pytest.approx({"key": "uptown,west", "text": worst["value"], **figures})
    assert found(client, "off", from_=at(7), to=at(11)) == []
    for kind in ("silent", "off"):
        assert found(client, kind, where="district=harbour") == []


def test_among_many_calibrated_keys_only_the_faulty_one_is_marked(tmp_path, serve):
    rng, keys = np.random.default_rng(1), np.repeat(np.arange(1000), 100)
    probs = rng.random(len(keys))
    occurred = rng.random(len(keys)) < np.where(keys == 7, probs / 4, probs)
    columns = {"key": keys, "value": ["x"] * len(keys), "prob": probs, "seen": occurred}
    summarize(columns, occurred="seen", output=str(tmp_path / "many.db"))
    assert [row["key"] for row in found(serve(Shelf(tmp_path / "many.db")), "off")] == ["7"]


def test_silence_is_judged_by_each_keys_own_past(shelf, serve):
    rare = sorted(random.Random(0).sample(range(55), 8))
    shelf.fill(["steady", "stops"], range(60)).fill(["rare"], rare).fill(["once"], [3])
    client = serve(shelf.fill(["steady"], [60, 61]))
    assert found(client, "silent") == []
    # A pause of the whole job counts against no key, but the third window that is missed does.
    shelf.fill(["steady"], [600])
    assert found(client, "silent") == [{"key": "stops", "since": at(60)}]
    shelf.fill(["stops"], [600])
    assert found(client, "silent") == []


def test_sliding_windows_that_overlap_count_as_one(tmp_path, serve):
    shelf = Shelf(tmp_path / "sliding.db", Windows(size=180, slide=60))
    client = serve(shelf.fill(["a"], range(96)).fill(["b"], range(90)))
    assert found(client, "silent") == []
    shelf.fill(["a"], range(96, 99))
    assert [row["key"] for row in found(client, "silent")] == ["b"]


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_episodes_come_with_their_views_and_no_key_is_silent_twice(request, shelf, serve, database):
    if database == "postgres":
        shelf = Shelf(request.getfixturevalue("postgres"))
    shelf.settings = replace(shelf.settings, key=("region", "model"))
    client = serve(shelf.fill(["eu,v1", "eu,v2"], range(30)).fill(["us,v1"], range(20)))
    assert found(client, "episodes") == []
    assert found(client, "silent") == [{"key": "us,v1", "since": at(20)}]
    watch(shelf, "--rule", "items>0", "--key", "eu,v1")
    watch(shelf, "--rule", "items>1", "--by", "region", "--where", "model=v2")
    watch(shelf, "--rule", "items>2", "--merge-keys")
    watch(shelf, "--silent-after", "5m")
    assert {r["rule"]: (r["keys"], r["where"], r["since"]) for r in found(client, "episodes")} == {
        "items>0": (["eu,v1"], [], at(0)),
        "items>1": ([], ["model=v2", "region=eu"], at(0)),
        "items>2": ([], [], at(0)),
        "silent": (["us,v1"], [], at(20)),
    }
    assert found(client, "silent") == []
    for key, rules in {"eu,v2": {"items>1", "items>2"}, "us,v1": {"items>2", "silent"}}.items():
        assert {row["rule"] for row in found(client, "episodes", key=key)} == rules
