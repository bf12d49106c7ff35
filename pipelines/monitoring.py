"""The HTTP server of `--metrics`, which answers /metrics for Prometheus, and /healthz."""

from __future__ import annotations

import contextlib
import socket
import threading
from collections.abc import Iterator
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any, Protocol

from prometheus_client import CollectorRegistry, MetricsHandler

from .errors import UsageError
from .text import say


class Monitored(Protocol):
    """The metrics and the health of a process."""

    registry: CollectorRegistry

    def trouble(self) -> str | None:
        """Why the process is stuck, or None if it is healthy."""
        ...


@contextlib.contextmanager
def serving(metrics: Monitored, host: str, port: int) -> Iterator[None]:
    """Serve /metrics and /healthz from a thread while the block runs."""
    shown = f"[{host}]" if ":" in host else host
    try:
        server = _Server(metrics, host, port)
    except OSError as error:
        raise UsageError(
            f"cannot serve --metrics at {shown}:{port}: {error.strerror}; choose another address"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        say(f"metrics are at http://{shown}:{server.server_address[1]}/metrics")
        try:
            yield
        finally:
            server.shutdown()


class _Server(ThreadingHTTPServer):
    """The HTTP server for one set of metrics, on IPv4 or IPv6."""

    def __init__(self, metrics: Monitored, host: str, port: int) -> None:
        self.metrics = metrics
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler.factory(metrics.registry))

    server_bind = TCPServer.server_bind  # HTTPServer's waits for a reverse look-up of the host.

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A scraper that hangs up is not worth a traceback in the log."""


class _Handler(MetricsHandler):
    """Answers `/metrics` and `/healthz`."""

    timeout = 10

    def do_GET(self) -> None:
        server: Any = self.server
        match self.path.partition("?")[0]:
            case "/metrics":
                super().do_GET()
            case "/healthz" if trouble := server.metrics.trouble():
                self._answer(HTTPStatus.SERVICE_UNAVAILABLE, f"stuck: {trouble}")
            case "/healthz":
                self._answer(HTTPStatus.OK, "ok")
            case _:
                self._answer(HTTPStatus.NOT_FOUND, "there are /metrics and /healthz")

    def _answer(self, status: HTTPStatus, text: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.end_headers()
        self.wfile.write(f"{text}\n".encode())
