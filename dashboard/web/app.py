"""The routes: the page, its files and the API. All of them only read."""

from __future__ import annotations

from datetime import tzinfo

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from ...pipelines.errors import ProbstreamError
from ...pipelines.results.escaping import json_text
from ...pipelines.text import redact
from ..api.download import content_disposition
from ..api.endpoints import Api
from ..api.params import BadRequest, Json, Params
from .page import STATIC, load_page
from .security import SecurityMiddleware


def create_app(api: Api, *, local: bool) -> Starlette:
    """The ASGI app. A `local` one checks the Host header, and does not compress its responses."""
    page = load_page()

    def params(request: Request) -> Params:
        return Params.parse(request.query_params.multi_items())

    def download(request: Request) -> Response:
        headers = {"Content-Disposition": 'attachment; filename="probstream.csv"'}
        return Response(api.csv(params(request)), media_type="text/csv", headers=headers)

    def spreadsheet(request: Request) -> Response:
        asked = params(request)
        headers = {"Content-Disposition": content_disposition(asked)}
        return Response(api.csv(asked, spreadsheet=True), media_type="text/csv", headers=headers)

    def library(_: Request) -> Response:
        """Plotly's script, cached for good: its URL has a checksum of its content."""
        headers = {"Cache-Control": "max-age=31536000, immutable"}
        return Response(page.library, media_type="text/javascript", headers=headers)

    routes = [
        Route("/", lambda _: HTMLResponse(page.html)),
        Route("/api/status", lambda request: _json(api.status(_zone(request)))),
        Route("/api/series", lambda request: _json(api.series(params(request)))),
        Route("/api/series.csv", download),
        Route("/api/spreadsheet.csv", spreadsheet),
        Route("/api/keys", lambda request: _json(api.keys(params(request)))),
        Route("/api/values", lambda request: _json(api.values(params(request)))),
        Route("/api/parts", lambda _: _json(api.parts())),
        Route("/api/slices", lambda request: _json(api.slices(params(request)))),
        Route("/api/attention", lambda request: _json(api.attention(params(request)))),
        Route("/plotly.min.js", library),
        Mount("/static", StaticFiles(directory=STATIC)),
    ]
    compression = [] if local else [Middleware(GZipMiddleware, compresslevel=4)]
    return Starlette(
        routes=routes,
        middleware=[Middleware(SecurityMiddleware, local=local), *compression],
        exception_handlers={ProbstreamError: _failure},
    )


def _zone(request: Request) -> tzinfo | None:
    """The request's time zone, or None if it is invalid, so that the status still loads.

    The other routes refuse an invalid zone, and the page then offers to reset it.
    """
    try:
        return Params.parse([("timezone", request.query_params.get("timezone", ""))]).zone
    except BadRequest:
        return None


def _json(answer: Json, status: int = 200) -> Response:
    """A JSON response. Starlette's own encoder fails on a key with a lone surrogate."""
    return Response(json_text(answer), status, media_type="application/json")


def _failure(_: Request, error: Exception) -> Response:
    status = 400 if isinstance(error, BadRequest) else 503
    return _json({"error": redact(str(error))}, status)
