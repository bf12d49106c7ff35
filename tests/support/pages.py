"""Reading the dashboard's page in a browser."""

from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect


def settled(page):
    expect(page.locator("main")).to_have_attribute("aria-busy", "false")
    return page


def view_of(page):
    return parse_qs(urlsplit(page.evaluate("location.href")).query)


def numbers(locator):
    """The unrounded numbers in it, having checked that the text is each one, rounded."""
    pairs = locator.locator("data").evaluate_all("all => all.map(d => [+d.value, d.textContent])")
    for exact, text in pairs:
        assert float(text.replace(",", "")) == pytest.approx(exact, rel=5e-4)
    return [exact for exact, _ in pairs]


def chart(page, title):
    return page.get_by_role("application", name=f"{title} chart")


def drawn(page, title, kind="finished"):
    """The y values of a chart's traces of one kind. None breaks a line."""
    script = "(plot, kind) => plot.data.filter(t => t.meta === kind).map(t => t.y)"
    return chart(page, title).locator(".canvas").evaluate(script, kind)


def titles(page):
    return page.locator("#figures h2:visible").all_inner_texts()


def table_keys(page):
    return page.locator("#keys-body th")
