"""The Host check on every request, and the security headers on every response."""

from __future__ import annotations

from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# The hash is of the empty string: Plotly adds an empty <style> and then fills it through the CSSOM.
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self'; "
    "style-src 'self' 'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    # Revalidate cached files, so that an upgrade never mixes old scripts with new.
    "Cache-Control": "no-cache",
}


class SecurityMiddleware:
    """Adds the security headers. If the server is `local`, it refuses any Host but loopback.

    Otherwise a web site could point its own name at 127.0.0.1 (DNS rebinding) and read the store.
    """

    def __init__(self, app: ASGIApp, local: bool) -> None:
        self._app = app
        self._local = local

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        app = self._app
        if self._local and not _is_loopback(Headers(scope=scope).get("host", "")):
            refusal = "this dashboard answers only to localhost or a loopback address"
            app = JSONResponse({"error": refusal}, status_code=403)
        await app(scope, receive, send_with_headers)


def _is_loopback(host_header: str) -> bool:
    try:
        name = urlsplit(f"//{host_header}").hostname or ""
        return name == "localhost" or ip_address(name).is_loopback
    except ValueError:
        return False
