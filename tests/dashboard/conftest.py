from contextlib import ExitStack

import httpx
import pytest

from probstream.pipelines.store.querying import merging
from support.dashboards import Shelf, chromium, dashboard, find_chromium
from support.services import need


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
