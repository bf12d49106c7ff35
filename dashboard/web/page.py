"""The page's HTML, and the chart library that it loads from plotly's installed package."""

from __future__ import annotations

import re
import zlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

STATIC = Path(__file__).parents[1] / "static"

# With this, Chromium compiles the library on another thread as it arrives.
_COMPILE_HINT = b"//# allFunctionsCalledOnLoad\n"

# Plotly adds a style sheet for maps, which the security policy would refuse and log, unless an
# element has that sheet's id. The id changes with each release.
_MAP_STYLES = re.compile(rb'getElementById\("([0-9a-f]{64})"\)')


class Page(NamedTuple):
    """The page's HTML, and the bytes of Plotly's script."""

    html: str
    library: bytes


@cache
def load_page() -> Page:
    """Read Plotly's script, and fill in the head of index.html with the tags that load it."""
    spec = find_spec("plotly")  # None of its Python is imported.
    assert spec and spec.origin
    library = (Path(spec.origin).with_name("package_data") / "plotly.min.js").read_bytes()
    modules = sorted(path.relative_to(STATIC).as_posix() for path in STATIC.rglob("*.js"))
    head = [
        *(f'<template id="{name.decode()}"></template>' for name in _MAP_STYLES.findall(library)),
        *(f'<link rel="modulepreload" href="static/{name}">' for name in modules),
        f'<script id="library" async src="plotly.min.js?v={zlib.crc32(library):x}"></script>',
    ]
    html = (STATIC / "index.html").read_text(encoding="utf-8")
    return Page(html.replace("<!-- page.py -->", "\n".join(head)), _COMPILE_HINT + library)
