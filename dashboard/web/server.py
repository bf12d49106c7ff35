"""The socket, and the thread that serves the dashboard on it."""

from __future__ import annotations

import errno
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address

import uvicorn

from ...pipelines.errors import ProbstreamError, UsageError
from ...pipelines.text import say
from ..api.endpoints import Api
from .app import create_app


def listen(host: str, port: int) -> socket.socket:
    """Open the listening socket. Call this first, so that a port in use fails at once."""
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family)
    except (socket.gaierror, UnicodeError):
        raise UsageError(f"--host {host!r} is not an address or a known name") from None
    except OSError as error:
        fix = "--host" if error.errno == errno.EADDRNOTAVAIL else "--port (0 takes any free one)"
        cause = os.strerror(error.errno or 0).lower()
        raise ProbstreamError(
            f"cannot listen on {host} port {port}: {cause}; choose another {fix}"
        ) from None


@contextmanager
def serving(api: Api, listener: socket.socket) -> Iterator[str]:
    """Serve on a background thread while the block runs, and yield the page's URL."""
    host, port = listener.getsockname()[:2]
    local = ip_address(host).is_loopback
    if not local:
        say(
            f"warning: listening on {host}, beyond this machine. The dashboard has no login, "
            "so anyone who can reach the port can read the store"
        )
    config = uvicorn.Config(
        create_app(api, local=local),
        lifespan="off",
        ws="none",
        log_level="error",
        server_header=False,
        timeout_graceful_shutdown=5,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield _url(host, port)
    finally:
        server.should_exit = True
        thread.join()


def _url(host: str, port: int) -> str:
    name = "localhost" if ip_address(host).is_unspecified else f"[{host}]" if ":" in host else host
    return f"http://{name}:{port}/"
