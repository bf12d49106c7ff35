"""The worker pool, with a stand-in for a TaskManager that never disconnects."""

import queue
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import grpc
import pytest
from apache_beam.portability.api import beam_fn_api_pb2 as messages
from apache_beam.portability.api import beam_fn_api_pb2_grpc as services

from probstream.pipelines.flink.pool import worker_pool
from support.services import wait_for

pytestmark = pytest.mark.slow


class TaskManager(services.BeamFnControlServicer):
    def __init__(self):
        self.workers = queue.Queue()

    def Control(self, request_iterator, context):
        self.workers.put(context)
        with suppress(grpc.RpcError):
            list(request_iterator)
        yield from ()


def test_a_worker_ends_if_its_task_was_cancelled_while_it_started():
    server, manager = grpc.server(ThreadPoolExecutor(4)), TaskManager()
    services.add_BeamFnControlServicer_to_server(manager, server)
    endpoint = {"url": f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"}
    request = messages.StartWorkerRequest(worker_id="1-1", control_endpoint=endpoint)
    server.start()
    direct = [("grpc.enable_http_proxy", 0)]
    with worker_pool() as address, grpc.insecure_channel(address, direct) as channel:
        start = services.BeamFnExternalWorkerPoolStub(channel).StartWorker
        assert not start(request).error
        wanted = manager.workers.get(timeout=60)

        call = start.future(request)
        abandoned = manager.workers.get(timeout=60)
        assert call.cancel()
        wait_for(lambda: not abandoned.is_active(), "the worker to end", 30)
        assert wanted.is_active()
    server.stop(0)
