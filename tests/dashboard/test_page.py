"""The page in real Chromium. Every test also fails on a console error or a foreign request."""

import csv
import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from probstream.sketches.aggregates.extremes import Max
from probstream.sketches.table.aggregate import Chart
from probstream.transforms import Windows
from support.cli import call
from support.dashboards import CLOCK_CHANGE, HOSTILE, Shelf, at, readings, result_at
from support.pages import chart, drawn, numbers, settled, table_keys, titles, view_of
from support.services import wait_for

pytestmark = pytest.mark.slow

FIELDS = ["items", "count", "sum", "avg", "distinct_count", "repeat_rate", "median"]


def query(shelf, *flags):
    return call("query", shelf.target, *flags).rows


def assert_headline(page, row):
    """Waits for the sum, which is exact and differs between any two of these tests' views."""
    expect(page.locator("#total-sum data")).to_have_attribute("value", f"{row['sum']:.15g}")
    assert numbers(page.locator("#headline")) == pytest.approx([row[name] for name in FIELDS])


def test_the_figures_equal_those_of_query(shelf, visit):
    shelf.fill(["a", "bb"], [0, 1, 2, 5, 8, 9]).put("a", 10, pane="early")
    page = visit(shelf)
    [total] = query(shelf, "--merge-keys")
    assert_headline(page, total)
    expect(page.locator("#range")).to_have_text("5 Jan 2026, 10:00 – 10:11 UTC")  # noqa: RUF001
    expect(page.locator("#freshness")).to_contain_text("Data arrived")
    assert numbers(page.locator("#top")) == [entry["count"] for entry in total["top"]]
    by_key = [row[name] for row in query(shelf) for name in FIELDS]
    assert numbers(page.locator("#keys-body")) == pytest.approx(by_key)

    steps = query(shelf, "--merge-keys", "--every", "1m")
    names = ["Count", "Sum", "Average", "Distinct", "Repeat rate", "Median"]
    for title, field in zip(names, FIELDS[1:], strict=True):
        a, b, c, lone, d, e, early = (row[field] for row in steps)
        # Gaps break the line, and the open window is not on it.
        assert drawn(page, title) == [pytest.approx([a, b, c, None, lone, lone, None, d, e, None])]
        assert drawn(page, title, "unfinished") == [pytest.approx([early])]
    assert drawn(page, "Median", "band")[1][:3] == [row["quantiles"]["0.25"] for row in steps[:3]]
    expect(chart(page, "Count").locator(".xtick").first).to_have_text("10:00")


def test_sketch_error_and_spread_are_drawn_apart(tmp_path, visit):
    shelf = Shelf(tmp_path / "store.db", epsilon=0.2).put("a", 0, [{n: 0.5} for n in range(5000)])
    page, [row] = visit(shelf), query(shelf)
    low, high = row["distinct_count_low"], row["distinct_count_high"]
    assert drawn(page, "Distinct", "rails") == [[low, low, None, high, high, None]]
    assert drawn(page, "Distinct", "band") == drawn(page, "Count", "rails") == [[]]
    low, high = (row["count"] + sign * row["count_stddev"] for sign in (-1, 1))
    assert drawn(page, "Count", "band") == [[low, low, high, high, None]]
    expect(page.locator("#total-count .doubt")).to_have_text("± 35.4")
    expect(page.locator("#total-distinct_count .doubt")).to_contain_text(" to ")
    expect(page.locator("#legend li:visible")).to_contain_text(["Spread", "Sketch error"])


def test_a_new_window_appears_and_the_user_keeps_their_place(shelf, visit):
    keys = ["k" * length for length in range(1, 31)]
    page = visit(shelf.fill(keys, range(2)), last="2m", sort="-sum")
    expect(table_keys(page)).to_have_text(keys[::-1])
    tick = page.get_by_role("checkbox", name=keys[2], exact=True)
    tick.focus()
    place = "[location.href, scrollY, document.querySelector('#keys div').scrollTop, window.mark]"
    page.evaluate("window.mark = 'not reloaded'")
    before = page.evaluate(place)
    assert all(before)

    # The focused key moves up the table, past one other.
    shelf.write([shelf.result(k, 2, readings(k, 2, 11 if k == keys[2] else 6)) for k in keys])
    expect(table_keys(page).nth(26)).to_have_text(keys[2])
    assert_headline(page, *query(shelf, "--merge-keys", "--from", at(1)))
    steps = query(shelf, "--merge-keys", "--every", "1m", "--from", at(1))
    assert drawn(page, "Count") == [[*(row["count"] for row in steps), None]]
    expect(tick).to_be_focused()
    assert page.evaluate(place) == before


def test_zoom_merges_afresh_and_outlasts_an_update_and_a_reload(shelf, visit):
    page = visit(shelf.fill(["a"], range(40)), every="10m")
    assert len(drawn(page, "Count")[0]) == 4 + 1
    area = chart(page, "Count").locator(".nsewdrag").bounding_box()
    page.mouse.move(area["x"] + 0.27 * area["width"], area["y"] + 50)
    page.mouse.down()
    page.mouse.move(area["x"] + 0.52 * area["width"], area["y"] + 50, steps=3)
    page.mouse.up()
    expect(page).to_have_url(re.compile("from="))
    assert view_of(page) == {"from": [at(10)], "to": [at(20)]}
    zoomed = ["--from", at(10), "--to", at(20)]
    assert_headline(settled(page), *query(shelf, *zoomed))
    assert len(drawn(page, "Count")[0]) == 10 + 1

    shelf.put("a", 40).put("a", 12, readings("a", 12, 9), "late")
    assert_headline(page, *query(shelf, *zoomed))
    page.reload()
    assert_headline(settled(page), *query(shelf, *zoomed))

    page.get_by_role("button", name="Later").click()
    assert view_of(settled(page)) == {"from": [at(15)], "to": [at(25)]}
    page.get_by_role("button", name="Zoom out").click()
    assert view_of(settled(page)) == {"from": [at(10)], "to": [at(30)]}
    page.get_by_role("button", name="Later").click()
    settled(page).get_by_role("button", name="Later").click()
    assert view_of(settled(page)) == {"last": ["20m"]}
    page.go_back()
    assert_headline(page, *query(shelf, "--from", at(20), "--to", at(40)))


def test_the_keyboard_alone_filters_sorts_reads_and_zooms(shelf, visit):
    page = visit(shelf.fill(["a", "bb", "ccc"], range(20)))
    page.get_by_role("button", name="All keys").press("Enter")
    page.keyboard.type("b")
    expect(table_keys(page)).to_have_text(["bb"])
    page.get_by_role("checkbox", name="bb").press("Space")
    assert_headline(page, *query(shelf, "--key", "bb"))
    page.get_by_role("searchbox", name="Find a key").press("End")
    page.keyboard.press("Backspace")
    page.get_by_role("button", name="Median").press("Enter")
    expect(table_keys(page)).to_have_text(["ccc", "bb", "a"])
    page.get_by_role("checkbox", name="a", exact=True).press("Space")
    assert view_of(settled(page)) == {"key": ["bb", "a"], "sort": ["-median"]}
    lines = [query(shelf, "--every", "1m", "--key", key) for key in ("bb", "a")]
    assert drawn(page, "Sum") == [[*(row["sum"] for row in rows), None] for rows in lines]

    chart(page, "Median").press("Home")
    page.keyboard.press("ArrowRight")
    medians = [f"{rows[1]['key']}{rows[1]['median']:g}" for rows in lines]
    expect(page.locator("#tooltip p")).to_have_text([re.compile("10:01 . 10:02"), *medians])
    page.keyboard.press("Enter")
    assert view_of(settled(page))["from"] == [at(1)]

    page.locator("#range").press("Enter")
    page.get_by_label("To", exact=True).fill("2026-01-05T10:11")
    page.keyboard.press("Enter")
    settled(page).get_by_role("combobox", name="Step").select_option("5m")
    page.get_by_role("checkbox", name="Merge").press("Space")
    flags = ["--from", at(1), "--to", at(11), "--key", "a", "--key", "bb", "--merge-keys"]
    first, _, last = query(shelf, *flags, "--every", "5m")
    assert drawn(settled(page), "Sum", "unfinished") == [[first["sum"], last["sum"]]]


def test_hostile_keys_and_labels_stay_text_everywhere(shelf, visit):
    items = [{label: 1 - place / 8} for place, label in enumerate(HOSTILE)]
    page = visit(shelf.write([shelf.result(k, m, items) for k in HOSTILE for m in range(2)]))
    assert sorted(table_keys(page).all_inner_texts()) == sorted(HOSTILE)
    assert titles(page) == ["Count", "Top labels", "Distinct", "Repeat rate", "Top values"]
    headline = ["Items", "Count", *HOSTILE[:4], "Distinct", "Repeat rate"]
    expect(page.locator("#headline dt")).to_have_text(headline)
    expect(page.locator("#top bdi")).to_have_text(HOSTILE)
    expect(page.locator("#charts header bdi")).to_have_text(HOSTILE)
    chart(page, "Top labels").hover()
    expect(page.locator("#tooltip bdi")).to_have_text(HOSTILE)
    expect(page.locator("main :is(img, a)")).to_have_count(0)

    for key in HOSTILE:
        page.locator("#keys").get_by_role("checkbox", name=key).check()
    page.reload()
    expect(settled(page).locator("#chips bdi")).to_have_text(HOSTILE)
    chart(page, "Count").hover()
    expect(page.locator("#tooltip bdi")).to_have_text(HOSTILE)
    expect(page.locator(":is(nav, main, #tooltip) img")).to_have_count(0)
    expect(page).to_have_title("store.db · probstream")

    with page.expect_download() as download:
        page.get_by_role("link", name="Download CSV").click()
    with download.value.path().open(newline="", encoding="utf-8-sig") as saved:
        keys = {row["key"] for row in csv.DictReader(saved)}
    assert keys == {"'=1+1" if key == "=1+1" else key for key in HOSTILE}


def test_a_store_that_is_empty_fills_goes_away_and_comes_back(shelf, visit):
    page = visit(shelf.write([]), expected=[400, 503])
    expect(page.locator("#blank")).to_contain_text("No windows yet")
    assert_headline(page, *query(shelf.fill(["a"], range(3))))

    [last_seen], store = query(shelf), Path(shelf.target)
    wait_for(lambda: not Path(f"{store}-wal").exists(), "the store to be one file")
    away = store.rename(store.with_name("away.db"))
    expect(page.get_by_role("alert")).to_contain_text("There is no store at")
    expect(page.locator("#freshness")).to_have_text("Disconnected")
    assert_headline(page, last_seen)
    Shelf(away).put("a", 3)
    away.rename(store)
    assert_headline(page, *query(shelf))
    expect(page.get_by_role("alert")).to_be_hidden()

    for view, words in {"key=nobody": "Nothing here", "every=often": "is not a duration"}.items():
        page.goto(f"{page.url.partition('?')[0]}?{view}")
        expect(page.locator("#blank")).to_contain_text(words)
    page.get_by_role("button", name="Reset the view").click()
    assert_headline(page, *query(shelf))


@pytest.mark.parametrize(
    ("windows", "aggregate", "minutes", "shown", "note"),
    [
        (Windows(size=120, slide=60), "sum", range(6), ["Sum"], "Sliding windows overlap"),
        (Windows(gap=60), "top", [0.5, 7.25], ["Items", "Top values"], "A session counts whole"),
        (Windows(), "quantiles", [None], ["Distribution"], ""),
    ],
    ids=["sliding", "sessions", "one window"],
)
def test_other_windows_and_fewer_aggregates(
    tmp_path, visit, windows, aggregate, minutes, shown, note
):
    shelf = Shelf(tmp_path / "store.db", windows, aggregates=[aggregate])
    length = 1.5 if windows.gap else None
    page = visit(shelf.write([shelf.result(None, m, [{7: 0.5}], minutes=length) for m in minutes]))
    [total] = query(shelf)
    assert numbers(page.locator("#headline")) == [total[name] for name in FIELDS if name in total]
    assert titles(page) == shown
    assert page.locator("#notes").text_content().startswith(note)
    assert page.locator("#range").is_visible() == windows.timed
    expect(page.locator("#keys")).to_be_hidden()


def test_an_aggregate_needs_nothing_but_its_own_declaration(tmp_path, visit, monkeypatch):
    monkeypatch.setattr(Max, "charts", (Chart("max", "Record", "a chart unknown to the page"),))
    shelf = Shelf(tmp_path / "store.db", aggregates=["min", "max"]).fill(["a"], range(2))
    page, [total] = visit(shelf), query(shelf)
    assert titles(page) == ["Minimum", "Record"]
    assert page.locator("#keys-head th").all_inner_texts()[2:] == titles(page)
    for place in ("#headline", "#keys-body"):
        assert numbers(page.locator(place)) == pytest.approx([12, total["min"], total["max"]])
    assert drawn(page, "Record") == [[*(row["max"] for row in query(shelf, "--every", "1m")), None]]


def test_labels_have_bands_and_any_can_be_picked(tmp_path, visit):
    shelf = Shelf(tmp_path / "store.db", top=2)
    items = [{"car": 0.5, "bus": 0.25}] * 4 + [{HOSTILE[0]: 0.5}]
    page = visit(shelf.put("a", 0, items).put("a", 1, items[:4]).put("b", 1, [{"car": 1}]))
    assert drawn(page, "Top labels", "band")[0] == [1, 2, 4, 3, None]
    expect(page.locator("#top .quiet.amount")).to_have_text(["± 1.41", "± 1.22"])
    expect(page.locator("#top .track .spread")).to_have_count(2)

    page.get_by_role("checkbox", name="bus").uncheck()
    page.get_by_role("searchbox", name="Find a value").fill("IMG")
    page.get_by_role("checkbox", name=HOSTILE[0]).check()
    assert view_of(settled(page))["label"] == ["car", HOSTILE[0]]
    assert drawn(page, "Chosen values") == [[2, 3, None], [0.5, 0, None]]
    for key in "ab":
        page.get_by_role("checkbox", name=key, exact=True).check()
    assert drawn(settled(page), "car") == [[2, 2, None], [1, 1, None]]
    assert HOSTILE[0] in titles(page)
    expect(page.locator("main img")).to_have_count(0)


def test_chances_alerts_and_the_truth(tmp_path, visit):
    shelf = Shelf(tmp_path / "store.db", alert="count(<b>)>=1", truth=True)
    shelf.put("a", 0, [{"<b>": 0.5}]).put("b", 0, [{"<b>": 0.25}])
    page = visit(shelf.put("b", 1, [{"<b>": 0.5}] * 36, truth=["<b>"] * 3 + ["no"] * 33))
    assert drawn(page, "count(<b>)>=1") == [pytest.approx([0.5, 1, None])]
    chart(page, "count(<b>)>=1").press("End")
    expect(page.locator("#tooltip p")).to_contain_text(["10:01", "> 99.9%", "Alerts1"])
    assert len(*drawn(page, "count(<b>)>=1", "alerts")) == 1

    # The second line is that of "no", which occurred though no item listed it.
    assert drawn(page, "Observed") == [[0, 18, None], [0, 0, None]]
    assert drawn(page, "Observed", "observed")[0] == [0, 3]
    expect(page.locator("#observed .off")).to_have_text("<b>3expected 18\u22125.0 \u03c3")
    expect(page.locator("#observed-off")).to_contain_text("'<b>' occurred 3 times")
    assert drawn(page, "Reliability", "bins") == [[3 / 36]]

    page.locator("#alerts").get_by_role("button", name="b").click()
    assert drawn(settled(page), "count(<b>)>=1") == [pytest.approx([0.25, 1, None])]


def test_the_zone_menu_gives_local_days_and_hours(tmp_path, visit):
    shelf = Shelf(tmp_path / "store.db", Windows(size=3600), aggregates=["count"])
    hours = range(CLOCK_CHANGE - 26 * 60, CLOCK_CHANGE + 45 * 60, 60)
    page = visit(shelf.write([result_at(shelf, m) for m in hours]), last="all", every="1d")
    page.get_by_role("combobox", name="Zone").select_option("Europe/Paris")
    assert drawn(settled(page), "Count") == [[12, 11.5, 12, None]]
    chart(page, "Count").press("Home")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#tooltip p").first).to_have_text("29 Mar 2026 CET/CEST")
    page.keyboard.press("Enter")
    assert len(drawn(settled(page), "Count")[0]) == 23 + 1

    page.locator("#range").click()
    page.get_by_label("To", exact=True).fill("2026-03-29T05:00")
    page.keyboard.press("Enter")
    assert view_of(settled(page))["to"] == ["2026-03-29T03:00:00Z"]
    ticks = chart(page, "Count").locator(".xtick").all_text_contents()
    assert ticks[ticks.index("03:00") - 1].startswith("01:")


def test_a_dark_phone(shelf, browser, visit):
    phone = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "color_scheme": "dark"}
    keys = ["a", "long " * 60]
    page = visit(shelf.fill(keys, range(20)), browser.new_page(**phone), key=keys)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    chart(page, "Count").tap()
    tooltip = page.locator("#tooltip").bounding_box()
    assert 0 <= tooltip["x"] <= 360 - tooltip["width"]

    paper = chart(page, "Count").locator(".main-svg").first
    expect(paper).to_have_css("background-color", "rgb(23, 27, 36)")
    page.get_by_role("button", name="Switch to the light theme").tap()
    expect(paper).to_have_css("background-color", "rgb(255, 255, 255)")
    page.reload()
    expect(page.locator("html")).to_have_attribute("data-theme", "light")
    page.close()
