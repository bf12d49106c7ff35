"""The page in real Chromium, on the stores and steps where it is easiest to mislead a reader."""

import csv
import re
from dataclasses import replace
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from probstream.transforms import Windows
from support.dashboards import MINUTE, TEN_O_CLOCK, Shelf, at
from support.live import Running, Sender, record
from support.pages import chart, drawn, numbers, settled, table_keys, titles, view_of
from support.results import result_of
from support.services import FOR_GOOD

pytestmark = pytest.mark.slow

DAY = 1440
OCTOBER_25 = 293 * DAY - 600
"""The minute of 2026-10-25T00:00:00Z. An hour later, clocks in Berlin go back from 3 to 2."""
BERLIN = {"timezone": "Europe/Berlin"}
LONG_KEYS = [f"plant-7/building-A/floor-3/temp-0{n}" for n in (1, 2)]


def alike(shelf, places, items):
    """Writes the same items at each (key, minute), which is quick however many there are."""
    job, results = shelf.settings, []
    for key, minute in places:
        start = TEN_O_CLOCK + minute * MINUTE
        results.append(result_of(key, start, start + job.windows.size_us, "on_time", items, job))
    return shelf.write(results)


def go(page, query=""):
    page.goto(f"{page.url.partition('?')[0]}?{query}")
    return settled(page)


def downloaded(page):
    with page.expect_download() as download:
        page.get_by_role("link", name="Download CSV").click()
    text = download.value.path().read_text(encoding="utf-8")
    assert text.startswith("\ufeff")
    return download.value.suggested_filename, list(csv.DictReader(text[1:].splitlines()))


@pytest.fixture(scope="module")
def sensors(tmp_path_factory):
    """Three hours of minutes. `sensor-7` is the quietest of 112 keys that contain its name."""
    shelf = Shelf(tmp_path_factory.mktemp("sensors") / "store.db", aggregates=["count", "top"])
    busy = [f"sensor-{n}" for n in (*range(70, 80), *range(700, 800), 7000)]
    alike(shelf, [(key, 179) for key in busy], [{"Été": 0.5}] * 2)
    alike(shelf, [("sensor-7", 179), ("ÉCOLE", 130), ("ÉCOLE", 179)], [{"Été": 0.5}])
    return alike(shelf, [("sensor-77 idle", 0), ("ÉCOLE", 0)], [{"winter": 0.5}])


@pytest.fixture(scope="module")
def autumn(tmp_path_factory):
    """Hours from 14 October until 01:00 on Tuesday the 27th in Berlin."""
    path = tmp_path_factory.mktemp("autumn") / "store.db"
    hours = range(OCTOBER_25 - 11 * DAY, OCTOBER_25 + 2 * DAY, 60)
    shelf = Shelf(path, Windows(size=3600), aggregates=["count"])
    return alike(shelf, [("é/1", minute) for minute in hours], [{1: 0.5}])


@pytest.fixture
def phone(browser):
    with browser.new_page(viewport={"width": 360, "height": 740}, has_touch=True) as page:
        yield page


def test_a_key_is_found_however_it_is_typed_and_back_undoes_the_search(sensors, visit):
    page = visit(sensors)
    box = page.get_by_role("searchbox", name="Find a key")
    box.fill("sensor-7")
    expect(table_keys(page).first).to_have_text("sensor-7")
    box.fill("école ")
    expect(table_keys(page)).to_have_text(["ÉCOLE"])
    page.go_back()
    expect(table_keys(page)).to_have_count(100)
    expect(box).to_have_value("")
    assert view_of(page) == {}

    box.fill("sensor-77")
    expect(page.locator("#keys-elsewhere li")).to_contain_text(["5 Jan 2026, 10:00"])
    page.locator("#keys-elsewhere").get_by_role("button", name="sensor-77 idle").click()
    assert numbers(settled(page).locator("#total-items")) == [1]


def test_a_value_is_found_however_it_is_typed_or_is_said_to_be_elsewhere(sensors, visit):
    page = visit(sensors, key="ÉCOLE", last="all")
    box = page.get_by_role("searchbox", name="Find a value")
    box.fill(" e\u0301TÉ ")
    expect(page.locator("#top-values bdi")).to_have_text(["Été"])
    go(page, "last=1h&find=wint")
    expect(page.locator("#top-note")).to_contain_text("the store has winter")
    page.get_by_role("button", name="Show all times and keys").click()
    expect(page.locator("#top-values bdi")).to_have_text(["winter"])


def test_the_first_view_has_data_and_the_table_has_the_range_shown(sensors, visit):
    page = visit(sensors, key="sensor-77 idle", search="ÉCOLE")
    assert numbers(page.locator("#total-items")) == [1]
    assert numbers(page.locator("#keys-body")) == [3, 1.5]
    go(page, "key=nobody&last=1h&search=ÉCOLE")
    expect(page.locator("#blank")).to_contain_text("Nothing here")
    assert numbers(page.locator("#keys-body")) == [2, 1]


def test_the_first_view_of_long_sessions_shows_them(tmp_path, visit):
    shelf = Shelf(tmp_path / "store.db", Windows(gap=60), aggregates=["count"])
    long = [shelf.result(key, 0, [{1: 1}], minutes=600) for key in "ab"]
    page = visit(shelf.write([*long, shelf.result("c", 590, [{1: 1}])]))
    assert numbers(page.locator("#total-items")) == [3]


def test_a_seventh_key_is_explained_and_a_lone_step_is_a_dot(sensors, visit):
    page = visit(sensors, key=[f"sensor-7{n}" for n in range(6)])
    assert drawn(page, "Count", "lone") == [[1]] * 6
    expect(page.locator("#too-many")).to_be_hidden()
    page.get_by_role("checkbox", name="sensor-76", exact=True).check()
    expect(page.locator("#too-many")).to_be_visible()
    expect(page.locator("#keys-shown")).to_have_text(
        "7 ticked and merged; at most 6 can be compared"
    )


def test_a_key_with_no_window_in_a_step_reads_as_a_dash(sensors, visit):
    page = visit(sensors, key=["ÉCOLE", "sensor-7"])
    chart(page, "Count").press("Home")
    expect(page.locator("#tooltip b")).to_have_text(["0.5", "\u2013"])


def test_the_focused_box_stays_in_sight(sensors, visit):
    page = visit(sensors)
    page.locator("#keys-body input").nth(40).focus()
    on_top = """() => {
        const { x, y } = document.activeElement.getBoundingClientRect();
        return document.elementFromPoint(x + 7, y + 2) === document.activeElement;
    }"""
    for _ in range(20):
        page.keyboard.press("Shift+Tab")
        assert page.evaluate(on_top)


def test_a_hanging_request_times_out_with_a_message(shelf, visit):
    page = visit(shelf.put("a", 0))
    page.route("**/api/series*", lambda _: None)
    with page.expect_request("**/api/series*"):
        # A timer that fires only when the test says so stands in for the 30 seconds.
        page.evaluate("""() => {
            const timer = new AbortController();
            window.expire = () => timer.abort();
            [window.realTimeout, AbortSignal.timeout] = [AbortSignal.timeout, () => timer.signal];
        }""")
        shelf.put("a", 1)
    page.evaluate("expire()")
    expect(page.get_by_role("alert")).to_contain_text("has not answered for 30 s")
    expect(page.locator("#freshness")).to_have_attribute("data-state", "lost")
    page.unroute("**/api/series*")
    page.evaluate("() => { AbortSignal.timeout = realTimeout; }")
    expect(page.locator("#total-items data")).to_have_text("12")
    expect(page.get_by_role("alert")).to_be_hidden()


def test_a_step_never_shortens_the_range_and_outlasts_a_move(autumn, visit):
    page = visit(autumn, last="1d", **BERLIN)
    page.get_by_role("combobox", name="Step").select_option("1d")
    assert numbers(settled(page).locator("#total-items")) == [24 + 1]
    go(page, "last=7d&every=1w&timezone=Europe/Berlin")
    assert numbers(page.locator("#total-items")) == [7 * 24 + 1 + 24 + 1]

    go(page, "from=2026-10-23&to=2026-10-25&every=1d&timezone=Europe/Berlin")
    page.get_by_role("button", name="Later").click()
    assert drawn(settled(page), "Count") == [[12, 12.5, None]]
    expect(page.get_by_role("combobox", name="Step")).to_have_value("1d")
    go(page, "last=1d&every=1w&timezone=Europe/Berlin")
    page.get_by_role("button", name="Earlier").click()
    assert drawn(settled(page), "Count") == [[84.5, 84.5, None]]


def test_the_range_form_keeps_a_repeated_hour(autumn, visit):
    page = visit(autumn)
    for hour in (0, 1):
        ends = {"from": at(OCTOBER_25 + 60 * hour), "to": at(OCTOBER_25 + 60 * hour + 60)}
        go(page, urlencode(ends | BERLIN))
        page.locator("#range").click()
        page.get_by_role("button", name="Apply").click()
        assert {name: view_of(settled(page))[name][0] for name in ends} == ends


def test_a_download_has_its_key_and_local_dates(autumn, visit):
    page = visit(autumn, key="é/1", every="1d", **{"from": "2026-10-25"}, **BERLIN)
    name, rows = downloaded(page)
    assert name == "probstream-é-1.csv"
    assert [(row["key"], row["local_start"]) for row in rows] == [
        ("é/1", f"2026-10-{day} 00:00:00") for day in (25, 26, 27)
    ]
    assert rows[0]["window_start"] == "2026-10-24T22:00:00Z"


def test_zones_have_todays_names(autumn, visit):
    menu = visit(autumn).get_by_role("combobox", name="Zone")
    names = menu.locator("option").all_text_contents()
    assert names[:2] == ["UTC", "Asia/Kolkata"]
    assert {"Asia/Calcutta", "Europe/Kiev"}.isdisjoint(names)
    menu.select_option("Europe/Kyiv")
    expect(menu.page.locator("#range")).to_contain_text("EET")


def test_a_range_that_was_dropped_says_what_the_store_holds(shelf, visit):
    shelf.settings = replace(shelf.settings, retain=600)
    page = visit(shelf.fill(["a"], range(0, 30, 3)), **{"from": at(0), "to": at(5)})
    words = r"holds 5 Jan 2026, 10:09 . 10:28 UTC\. Older windows were dropped by --retain"
    expect(page.locator("#blank")).to_contain_text(re.compile(words))


@pytest.mark.parametrize("slim", [False, True], ids=["full", "slim"])
def test_the_chance_is_high_where_a_sliding_window_alerted(tmp_path, visit, slim):
    alert = "count(car)>=2"
    shelf = Shelf(tmp_path / "store.db", Windows(size=600, slide=60), alert, aggregates=["count"])
    shelf.settings = replace(shelf.settings, slim=slim)
    half, burst = [{"car": 0.5}] * 2, [{"car": 1}] * 2
    page = visit(shelf.put("a", 0, half).put("a", 10, half).put("a", 40, half).put("a", 5, burst))
    assert drawn(page, alert) == [[1, 0.25, None, 0.25, 0.25, None]]

    # A window that arrives later counts too, even in a step that has no other.
    shelf.put("a", 25, burst)
    expect(page.locator("#alerts-body tr")).to_have_count(2)
    chart(page, alert).press("End")
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#tooltip p")).to_contain_text(["10:20", "> 99.9%", "Alerts1"])


def test_an_alert_that_was_changed_has_a_chart_before_the_old_one(tmp_path, visit):
    old, new = "count(person)>=1", "count(person)>=2"
    for minute, alert in enumerate([old, new]):
        shelf = Shelf(tmp_path / "store.db", alert=alert, aggregates=["count"])
        shelf.put("a", minute, [{"person": 0.5}] * 2)
    page = visit(shelf)
    assert titles(page) == ["Count", new, old]
    assert (drawn(page, new), drawn(page, old)) == ([[0.25, 0.25, None]], [[0.75, 0.75, None]])
    expect(page.locator("#charts header").last).to_contain_text("no longer tracked")


@pytest.mark.parametrize("windows", [Windows(size=60), Windows(gap=60)], ids=["fixed", "sessions"])
def test_an_early_alert_says_what_became_of_it(tmp_path, visit, windows):
    shelf = Shelf(tmp_path / "store.db", windows, "count(car)<5", aggregates=["count"])
    row = visit(shelf.put("a", 1, [{"car": 1}], "early")).locator("#alerts-body tr")
    expect(row).to_contain_text("raised early at > 99.9%; so far > 99.9%")
    start, minutes = (0.5, 4.5) if windows.gap else (1, 1)
    shelf.put("a", start, [{"car": 1}] * 30, minutes=minutes)
    expect(row).to_contain_text("raised early at > 99.9%; ended at < 0.1%")
    expect(row).to_contain_text(re.compile("10:00:30 . 10:05" if windows.gap else "10:01 . 10:02"))
    if not windows.gap:
        chart(row.page, "count(car)<5").press("End")
        expect(row.page.locator("#tooltip p")).to_contain_text(["< 0.1%", "1 raised early"])


@pytest.mark.parametrize("base", [1013, 1013_000], ids=["hectopascals", "larger"])
def test_close_readings_read_differently(tmp_path, visit, base):
    shelf = Shelf(tmp_path / "store.db", aggregates=["avg", "quantiles"])
    page = visit(shelf.put("a", 0, [{base + 0.25: 1}]).put("b", 1, [{base + 0.4: 1}]))
    low, high = f"{base:,}.25", f"{base:,}.4"
    shown = page.locator("#keys-body td:nth-child(3)").all_text_contents()
    assert shown in ([low, high], [f"{base:,}.3", high])
    expect(page.locator("#total-avg .figure")).to_contain_text(f"{base:,}.3")
    chart(page, "Average").press("End")
    expect(page.locator("#tooltip b")).to_have_text([high])
    chart(page, "Distribution").press("Home")
    first, last = page.locator("#tooltip p").first.inner_text().split(" to ")
    assert low == first != last


def test_a_phone_shows_long_names_whole(tmp_path, visit, phone):
    labels = [f"vehicle/commercial/articulated-lorry/{axles}-axles" for axles in (4, 5)]
    shelf = Shelf(tmp_path / "store.db", alert=f"count({labels[0]})>=1")
    items = [{labels[0]: 1}, {labels[1]: 0.5}]
    page = visit(alike(shelf, [(k, m) for k in LONG_KEYS for m in (0, 1)], items), phone)
    cut = """all => all.filter(node => {
        const text = new Range();
        text.selectNodeContents(node);
        const [inner, outer] = [text, node].map(one => one.getBoundingClientRect());
        const right = Math.min(outer.right + 1, innerWidth);
        return inner.right > right || inner.bottom > outer.bottom + 2;
    }).map(node => node.textContent)"""
    names = page.locator(".clip:visible:not(td *, .alerts *)")
    for title, keys in (("Top labels", []), ("Count", LONG_KEYS)):
        for key in keys:
            page.get_by_role("checkbox", name=key).check()
        chart(settled(page), title).tap()
        expect(page.locator("#tooltip bdi")).to_have_text(keys or labels)
        assert names.count() > 8
        assert names.evaluate_all(cut) == []
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_rare_label_gets_a_chart_of_its_own_above_zero(shelf, visit):
    items = [{f"common {n}": 1} for n in range(12)] * 3 + [{"rare": 0.25}]
    page = visit(shelf.put("a", 0, items).put("a", 1, items), find="rare")
    page.get_by_role("checkbox", name="rare").check()
    assert drawn(settled(page), "Chosen values") == [[0.25, 0.25, None]]
    assert drawn(page, "Chosen values", "band")[0][:2] == [0, 0]
    page.get_by_role("searchbox", name="Find a value").fill("common 11")
    expect(page.locator("#top-values bdi")).to_have_text(["common 11", "rare"])


def test_without_windows_the_warned_label_is_listed_and_merge_is_not_offered(tmp_path, visit):
    shelf = Shelf(tmp_path / "store.db", Windows(), top=1, truth=True)
    items, truth = [{"car": 1}] * 20 + [{"fox": 0.01}] * 9, ["car"] * 20 + ["fox"] * 9
    page = visit(shelf.put("a", None, items, truth=truth).put("b", None, items), key=["a", "b"])
    expect(page.locator("#observed-off")).to_contain_text("'fox' occurred 9 times")
    expect(page.locator("#observed .off bdi")).to_have_text(["fox"])
    expect(page.locator("#chips bdi")).to_have_text(["a", "b"])
    expect(page.get_by_role("checkbox", name="Merge")).to_be_hidden()


def test_an_open_page_follows_a_job_that_reads_kafka(shelf, visit, topic):
    url, start = topic(config=FOR_GOOD), TEN_O_CLOCK // 1_000_000
    page, sender = visit(shelf.write([])), Sender(url)
    job = Running(url, "--time", "time", "--window", "1m", "--output", shelf.target)
    try:
        sender.send(record(start, 3), record(start + 1, 4), record(start + 90, 10))
        expect(page.locator("#total-sum data")).to_have_text("7")
        sender.send(record(start + 150))
        expect(page.locator("#total-sum data")).to_have_text("17")
        assert drawn(settled(page), "Sum") == [[7, 10, None]]
    finally:
        job.kill()
