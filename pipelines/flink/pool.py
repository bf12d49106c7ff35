"""The pool that starts Python workers for the TaskManager beside it.

    python -m probstream.pipelines.flink.pool [--port 50000]

A pool runs whatever code it is sent. Beam's own listens on every interface; this one listens on
loopback alone, which is all that a TaskManager on the same host, or in the same pod, needs.
"""

from __future__ import annotations

import argparse
import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import grpc
from apache_beam.portability.api import beam_fn_api_pb2 as messages
from apache_beam.portability.api import beam_fn_api_pb2_grpc as services
from apache_beam.runners.worker.sdk_worker import SdkHarness

from ..errors import ProbstreamError
from ..text import say

PORT = 50000

_STATE_CACHE_BYTES = 100 << 20


class _Pool(services.BeamFnExternalWorkerPoolServicer):
    def __init__(self, quiet: bool) -> None:
        self._output = subprocess.DEVNULL if quiet else None
        self._workers: set[subprocess.Popen[bytes]] = set()
        self._lock = threading.Lock()

    def StartWorker(self, request: Any, context: Any) -> Any:
        code = f"import sys, {__package__}.pool as pool; pool.work(*sys.argv[1:])"
        worker = subprocess.Popen(
            [sys.executable, "-c", code, request.control_endpoint.url, request.worker_id],
            stdin=subprocess.PIPE,
            stdout=self._output,
            stderr=self._output,
            start_new_session=True,  # Ctrl-C must not reach it before the job has been stopped.
        )
        with self._lock:
            self._workers.add(worker)
        threading.Thread(target=self._reap, args=(worker,), daemon=True).start()
        return messages.StartWorkerResponse()

    def StopWorker(self, request: Any, context: Any) -> Any:
        """Ids repeat among jobs, so none is killed by its id: a worker ends when hung up on."""
        return messages.StopWorkerResponse()

    def close(self) -> None:
        with self._lock:
            for worker in self._workers:
                worker.kill()

    def _reap(self, worker: subprocess.Popen[bytes]) -> None:
        worker.wait()
        worker.communicate()  # Closes its pipe.
        with self._lock:
            self._workers.remove(worker)


@contextmanager
def worker_pool(port: int = 0, quiet: bool = False) -> Iterator[str]:
    """Serve while the block runs, and give the address."""
    pool = _Pool(quiet)
    server = grpc.server(ThreadPoolExecutor(4), options=[("grpc.so_reuseport", 0)])
    services.add_BeamFnExternalWorkerPoolServicer_to_server(pool, server)
    try:
        port = server.add_insecure_port(f"127.0.0.1:{port}")
    except RuntimeError:
        raise ProbstreamError(f"port {port} is in use; choose another with --port") from None
    server.start()
    try:
        yield f"127.0.0.1:{port}"
    finally:
        server.stop(0)
        pool.close()


def work(control: str, worker_id: str) -> None:
    """Be one worker, until the TaskManager or the pool goes away."""
    logging.basicConfig(format=f"%(asctime)s worker {os.getpid()} %(levelname)s %(message)s")

    def follow_the_pool() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=follow_the_pool, daemon=True).start()
    try:
        harness = SdkHarness(control, worker_id=worker_id, state_cache_size=_STATE_CACHE_BYTES)
        with suppress(grpc.RpcError):  # How a TaskManager's death arrives.
            harness.run()
    except Exception:
        logging.exception("the worker failed")
    os._exit(0)  # Threads that wait on the TaskManager would keep the process for ever.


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
