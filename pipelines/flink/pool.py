"""The pool that starts Python workers for the TaskManager beside it.

    python -m probstream.pipelines.flink.pool [--port 50000]

A pool runs whatever code it is sent. Beam's own listens on every interface; this one listens on
loopback alone, which is all that a TaskManager on the same host, or in the same pod, needs.
"""

import argparse
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import grpc
from apache_beam.portability.api import beam_fn_api_pb2 as messages
from apache_beam.portability.api import beam_fn_api_pb2_grpc as services
from apache_beam.runners.worker.sdk_worker import SdkHarness

from ..errors import ProbstreamError
from ..text import say

PORT = 50000

_STATE_CACHE_BYTES = 100 << 20
_GREETING_SECONDS = 0.5
"""How long a worker that has connected to its TaskManager is given to introduce itself there."""


class _WorkerPool(services.BeamFnExternalWorkerPoolServicer):
    """Beam's worker pool service. It forks workers from a process that has only imported Beam.

    If a TaskManager's task is cancelled while it waits for a worker, it never disconnects from that
    worker. So the pool does the waiting, inside the call: a call that was cancelled then shows that
    its worker is not wanted. Each worker has a socket to the pool until that is settled.
    """

    def __init__(self, quiet: bool) -> None:
        self._output = subprocess.DEVNULL if quiet else None
        self._lock = threading.Lock()
        self._start_fork_server()

    def StartWorker(self, request: Any, context: Any) -> Any:
        ours, theirs = socket.socketpair()
        with ours:
            with theirs, self._lock:
                if self._fork_server.poll() is not None:
                    self._requests.close()
                    self._start_fork_server()
                socket.send_fds(self._requests, [b"."], [theirs.fileno()])
            arguments = json.dumps([request.control_endpoint.url, request.worker_id])
            ours.sendall(f"{arguments}\n".encode())
            if not ours.recv(1):
                return messages.StartWorkerResponse(error="the worker failed; see its pool's log")
            time.sleep(_GREETING_SECONDS)
            if context.is_active():
                ours.sendall(b".")
        return messages.StartWorkerResponse()

    def StopWorker(self, request: Any, context: Any) -> Any:
        """Do nothing: worker ids repeat among jobs. A worker ends when it is disconnected."""
        return messages.StopWorkerResponse()

    def close(self) -> None:
        with self._lock:
            self._requests.close()
            self._fork_server.wait()

    def _start_fork_server(self) -> None:
        self._requests, theirs = socket.socketpair()
        with theirs:
            self._fork_server = subprocess.Popen(
                [sys.executable, "-P", "-c", f"import {__package__}.pool as p; p.fork_workers()"],
                stdin=theirs.fileno(),
                stdout=self._output,
                stderr=self._output,
                start_new_session=True,  # Ctrl-C must not reach workers before their job stops.
            )


@contextmanager
def worker_pool(port: int = 0, quiet: bool = False) -> Iterator[str]:
    """Run a pool on a loopback port, by default a free one, and yield its address."""
    server = grpc.server(ThreadPoolExecutor(4), options=[("grpc.so_reuseport", 0)])
    try:
        port = server.add_insecure_port(f"127.0.0.1:{port}")
    except RuntimeError:
        raise ProbstreamError(f"port {port} is in use; choose another with --port") from None
    pool = _WorkerPool(quiet)
    services.add_BeamFnExternalWorkerPoolServicer_to_server(pool, server)
    server.start()
    try:
        yield f"127.0.0.1:{port}"
    finally:
        server.stop(0)
        pool.close()


def fork_workers() -> None:
    """The fork server: start a worker for each socket that arrives on standard input.

    The input ends when the pool does, however it died, and then all the workers are killed.
    """
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # Nobody waits for them.
    requests = socket.socket(fileno=sys.stdin.fileno())
    while descriptors := socket.recv_fds(requests, 1, 1)[1]:
        with socket.socket(fileno=descriptors[0]) as pool:
            if os.fork() == 0:
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                _run_worker(pool)
    os.killpg(0, signal.SIGKILL)


def _run_worker(pool: socket.socket) -> NoReturn:
    """Run Beam's SDK harness in this process, until the TaskManager disconnects or dies."""
    try:
        line = f"%(asctime)s worker {os.getpid()} %(levelname)s %(message)s"
        logging.basicConfig(format=line, force=True)
        logging.root.handlers[0].addFilter(lambda record: not _is_disconnect(record.exc_info))
        threading.excepthook = lambda failure: _log_failure(failure[:3])
        control, worker_id = json.loads(pool.makefile().readline())
        harness = SdkHarness(control, worker_id=worker_id, state_cache_size=_STATE_CACHE_BYTES)
        threading.Thread(target=_exit_unless_wanted, args=(pool,), daemon=True).start()
        with suppress(grpc.RpcError):
            harness.run()
    except Exception:
        logging.exception("the worker failed")
    finally:
        os._exit(0)  # Threads that wait on the TaskManager would keep the process for ever.


def _exit_unless_wanted(pool: socket.socket) -> None:
    """Tell the pool that this worker has connected. It answers only if the TaskManager waited."""
    with pool, suppress(OSError):
        pool.sendall(b".")
        if pool.recv(1):
            return
    os._exit(0)


def _is_disconnect(failure: Any) -> bool:
    """Whether a logged exception is only the end of a job, which Beam logs as an error."""
    error = failure[1] if failure else None
    return isinstance(error, grpc.Call) and error.code() == grpc.StatusCode.CANCELLED


def _log_failure(failure: Any) -> None:
    logging.error("a thread failed", exc_info=failure)


def main() -> int:
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}.pool")
    parser.description = "Start Python workers for the Flink TaskManager on this host."
    parser.add_argument("--port", type=int, default=PORT, help=f"on loopback (default {PORT})")
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt), worker_pool(port) as address:
            say(f"the worker pool listens at {address}")
            threading.Event().wait()
    except ProbstreamError as error:
        say(f"error: {error}")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
