"""The routes: the page, its files and the API. All of them only read."""

from __future__ import annotations

import re
from importlib.util import find_spec
from pathlib import Path

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from ..pipelines.errors import ProbstreamError, UsageError
from ..pipelines.outputs.formats import json_text
from ..pipelines.text import redact
from .api import Api, Json
from .ask import Ask
from .guard import Guard

_STATIC = Path(__file__).with_name("static")


def create_app(api: Api, *, local: bool) -> Starlette:
    plotly = _plotly_folder()
    page = _page(plotly / "plotly.min.js")

    def ask(request: Request) -> Ask:
        return Ask.parse(request.query_params.multi_items())

    def download(request: Request) -> Response:
        headers = {"Content-Disposition": 'attachment; filename="probstream.csv"'}
        return Response(api.csv(ask(request)), media_type="text/csv", headers=headers)

    async def library(request: Request) -> Response:
        return await StaticFiles(directory=plotly).get_response("plotly.min.js", request.scope)

    routes = [
        Route("/", lambda _: HTMLResponse(page)),
        Route("/api/status", lambda _: _json(api.status())),
        Route("/api/series", lambda request: _json(api.series(ask(request)))),
        Route("/api/series.csv", download),
        Route("/api/keys", lambda request: _json(api.keys(ask(request)))),
        Route("/plotly.min.js", library),
        Mount("/static", StaticFiles(directory=_STATIC)),
    ]
    return Starlette(
        routes=routes,
        middleware=[Middleware(Guard, local=local)],
        exception_handlers={ProbstreamError: _failure},
    )


def _json(answer: Json, status: int = 200) -> Response:
    """Starlette's own encoder fails on a key with half a surrogate pair."""
    return Response(json_text(answer), status, media_type="application/json")


def _failure(_: Request, error: Exception) -> Response:
    """400 if the request must change, 503 if the same one may work once the store is back."""
    status = 400 if isinstance(error, UsageError) else 503
    return _json({"error": redact(str(error))}, status)


def _plotly_folder() -> Path:
    """Where plotly's wheel keeps its JavaScript. None of its Python is imported."""
    spec = find_spec("plotly")
    assert spec and spec.origin
    return Path(spec.origin).with_name("package_data")


def _page(library: Path) -> str:
    """Plotly injects a style sheet for maps, which the security policy would refuse and log.

    It does so unless an element has that sheet's id, which changes with each release.
    """
    ids = re.findall(r'getElementById\("([0-9a-f]{64})"\)', library.read_text(encoding="utf-8"))
    placeholders = "".join(f'<template id="{sheet}"></template>' for sheet in ids)
    html = (_STATIC / "index.html").read_text(encoding="utf-8")
    return html.replace("<!-- unused styles -->", placeholders)
