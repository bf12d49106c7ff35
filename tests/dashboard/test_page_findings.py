"""Real counts, groups, changes and what needs attention, in real Chromium."""

from dataclasses import replace

import pytest
from playwright.sync_api import expect

from probstream.pipelines import summarize
from probstream.pipelines.store import query
from support.cli import call
from support.dashboards import HOSTILE, Shelf, at
from support.pages import drawn, numbers, settled, table_keys, view_of
from support.streets import TRACKS, sightings, street_store

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(scope="module")
def streets(tmp_path_factory):
    path = tmp_path_factory.mktemp("streets") / "streets.db"
    store = street_store(path, aggregates="count,top,repeat-rate,accuracy")
    rule = "--rule", "items>0", "--by", "district", "--where", "camera=north"
    call("watch", path, *rule, "--from", at(18), "--once")
    return store


def test_labels_lead_with_their_corrected_counts(streets, visit):
    page = visit(streets, last="all", every="5m")
    top = query(streets.target, merge_keys=True).to_pylist()[0]["top"]
    names = ["Things", "Count", *(entry["value"] for entry in top[:4]), "Repeat rate"]
    assert page.locator("#headline dt").all_inner_texts()[:7] == names
    tiles = page.locator("#headline .label")
    assert numbers(tiles) == pytest.approx([entry["corrected"] for entry in top[:4]])
    ends = "{corrected_ci_low:,.0f} to {corrected_ci_high:,.0f}".format(**top[0])
    expect(tiles.first).to_contain_text(ends)
    kinds = ["Spread", "95% interval", "Sketch error"]
    assert page.locator("#legend b:visible").all_inner_texts()[:3] == kinds

    car = page.locator("#real-body tr").first
    shown = car.locator("data").evaluate_all("all => all.map(one => +one.value)")
    fields = "count", "corrected", "predicted", "precision", "recall"
    assert shown == pytest.approx([top[0][field] for field in fields])
    steps = query(streets.target, merge_keys=True, every="5m", per_value=True).to_pylist()
    cars = [entry for entry in steps if entry["value"] == "car"]
    bounds = [entry[f"corrected_ci_{side}"] for entry in cars for side in ("low", "high")]
    assert list(filter(None, drawn(page, "Corrected", "interval")[0])) == pytest.approx(bounds)


def test_each_finding_is_one_click_from_its_view(streets, visit):
    page = visit(streets, last="5m")
    findings = page.locator("#attention button:has(.badge)")
    expect(findings).to_contain_text(["Firingharbour", "Silentuptown,coast"])
    findings.first.click()
    assert view_of(page)["where"] == ["camera=north", "district=harbour"]
    expect(table_keys(page)).to_have_text(["harbour,north"])
    page.go_back()
    # The silence began before the range, so the range moves to it.
    findings.filter(has_text="Silent").click()
    assert view_of(page) == {"key": ["uptown,coast"], "from": [at(11.5)], "to": [at(16.5)]}
    page.goto(page.url.split("?")[0] + "?last=all")
    findings.filter(has_text="Miscalibrated").click()
    assert view_of(page) == {"key": ["uptown,west"], "last": ["all"]}


def test_a_phone_filters_groups_and_compares(streets, visit, browser):
    with browser.new_page(viewport={"width": 360, "height": 740}) as phone:
        page = visit(streets, phone, **{"from": at(14), "to": at(17)})
        page.locator("#where").select_option("district=uptown")
        page.locator("#by").select_option("camera")
        groups = page.locator("#groups-body th")
        expect(groups).to_have_count(2)
        page.locator("#against").select_option("previous")
        page.reload()
        expect(groups).to_have_text(["south", "coast", "west"])
        expect(page.locator("#groups-body tr")).to_contain_text(["yesbicycle", "vanished", "no"])
        expect(page.locator("#moved-values li").first).to_contain_text("bicycle")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        groups.get_by_role("button", name="south").click()
        assert view_of(settled(page))["where"] == ["district=uptown", "camera=south"]


def test_frames_are_in_view_and_have_a_peak(tmp_path, visit):
    frames = sightings(minutes=1).sort_by("camera")
    flags = {"derive": "second=floor(epoch(time))", "frame": "second"}
    summarize(frames, output=str(tmp_path / "frames.db"), **TRACKS, **flags)
    page = visit(Shelf(tmp_path / "frames.db"))
    assert set(page.locator("#headline dt").all_inner_texts()) >= {"Frames", "In view", "Peak"}


def test_parts_and_labels_stay_text(shelf, visit):
    shelf.settings = replace(shelf.settings, key=(HOSTILE[0], "model"))
    key = f"{HOSTILE[1]},<b>v1</b>"
    shelf.write([shelf.result(key, n, [{HOSTILE[0]: 0.5 + n / 50}]) for n in range(10)])
    shelf.write([shelf.result("a,b", n, [{"x": 0.5}]) for n in range(20)])
    page = visit(shelf, by=HOSTILE[0], against="5m", **{"from": at(5), "to": at(10)})
    expect(page.locator("#attention-list")).to_contain_text(key)
    expect(page.locator("#groups-body")).to_contain_text(HOSTILE[1])
    expect(page.locator("#moved-values")).to_contain_text(HOSTILE[0])
    assert page.locator("main img, #attention b, #slices b").count() == 0


def test_a_sample_that_is_not_random_does_not_lead(tmp_path, visit):
    probs = [0.9] * 200 + [0.1] * 800
    truth = ["spam"] * 200 + [None] * 800
    columns = {"value": ["spam"] * 1000, "prob": probs, "truth": truth}
    summarize(columns, truth="truth", output=str(tmp_path / "flagged.db"))
    page = visit(Shelf(tmp_path / "flagged.db"))
    expect(page.locator("#headline .label .figure")).to_have_text("260expected")
    expect(page.locator("#real-biased")).to_be_visible()
