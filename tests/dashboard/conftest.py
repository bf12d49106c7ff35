from contextlib import ExitStack
from urllib.parse import urlencode

import httpx
import pytest
from playwright.sync_api import expect

from probstream.dashboard.web.server import listen
from probstream.pipelines.store.querying import merging
from support.dashboards import Shelf, chromium, dashboard, find_chromium
from support.pages import settled
from support.services import need

PATIENCE_MS = 90_000


@pytest.fixture
def shelf(tmp_path):
    return Shelf(tmp_path / "store.db")


@pytest.fixture
def serve():
    """`serve(shelf)` starts a dashboard, and gives an HTTP client of it."""
    with ExitStack() as stack:

        def start(shelf):
            address = stack.enter_context(dashboard(shelf.target))
            client = httpx.Client(base_url=address, timeout=120, trust_env=False, verify=False)
            return stack.enter_context(client)

        yield start


@pytest.fixture
def decoded(monkeypatch):
    """A list that grows by one for each sketch that is read."""
    seen, original = [], merging.decode_rows
    monkeypatch.setattr(merging, "decode_rows", lambda rows: seen.extend(rows) or original(rows))
    return seen


@pytest.fixture(scope="module")
def browser():
    """Not for the whole session: Playwright's event loop would stay in other tests' thread."""
    need("Chromium on PATH", find_chromium())
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def listener():
    with listen("127.0.0.1", 0) as held:
        yield held


@pytest.fixture(scope="module")
def desktop(browser):
    """One tab and one address serve most tests, so that the chart library is compiled once."""
    return browser.new_page(timezone_id="Asia/Kolkata")


@pytest.fixture
def visit(desktop, listener):
    """`visit(shelf, **view)` opens the page, in a zone far from UTC, and waits for it.

    The test then fails on a console error or a foreign request.
    """
    expect.set_options(timeout=PATIENCE_MS)
    faults = []

    def start(shelf, page=desktop, expected=(), **view):
        address = stack.enter_context(dashboard(shelf.target, listener))
        page.set_default_timeout(PATIENCE_MS)

        def logged(message):
            # The place where the test before left the tab asks for an icon, and may be slow to.
            if (url := message.location["url"]).endswith("/favicon.ico"):
                return
            if not any(f"status of {status}" in message.text for status in expected):
                faults.append(f"{url}: {message.text}")

        # Leave the page before its server stops, but not its origin.
        stack.callback(lambda: page.is_closed() or page.goto(f"{address}static/icon.svg"))
        for event, handler in {
            "console": logged,
            "pageerror": lambda error: faults.append(error.stack),
            "request": lambda sent: sent.url.startswith(address) or faults.append(sent.url),
        }.items():
            page.on(event, handler)
            stack.callback(page.remove_listener, event, handler)
        page.mouse.move(0, 0)
        page.goto(f"{address}?{urlencode(view, doseq=True)}")
        return settled(page)

    with ExitStack() as stack:
        yield start
    assert faults == []
