"""Traces cut down from real ones. `test_failures.py` meets the common causes on a cluster."""

import pytest

from probstream.pipelines.runners.flink.cluster.diagnostics import explain, is_final

WORKER = """java.lang.RuntimeException: Failed to finish remote bundle
\tat org.apache.beam.runners.flink.Operator.finishBundle(Operator.java:1)
Caused by: java.lang.RuntimeException: Error received from SDK harness for instruction 4: \
Traceback (most recent call last):
  File "stages.py", line 89, in process
    raise error
{}

\tat java.base/java.util.concurrent.CompletableFuture.get(CompletableFuture.java:2073)
"""
KILLED = """org.apache.flink.runtime.taskmanager.AsynchronousException: Caught exception
Caused by: java.lang.RuntimeException: Failed to finish remote bundle
Caused by: org.apache.beam.vendor.grpc.v1p69p0.io.grpc.StatusRuntimeException: CANCELLED: {}
"""


@pytest.mark.parametrize(
    ("trace", "cause"),
    [
        (
            WORKER.format(r"probstream.pipelines.errors.UsageError: a\1 b [while running 'Poll']"),
            r"a\1 b",
        ),
        (WORKER.format("ZeroDivisionError: by zero"), "ZeroDivisionError: by zero"),
        (
            WORKER.format("ModuleNotFoundError: No module named 'psycopg'"),
            "the workers' Python has no module psycopg; install",
        ),
        (
            "java.lang.RuntimeException: Failed to start remote bundle\n"
            "Caused by: java.lang.RuntimeException: No client connected within timeout\n",
            "a Python worker could not load the job",
        ),
        *(
            (KILLED.format(words), "a Python worker ended")
            for words in ("client cancelled", "call already cancelled. Use ServerCallStream")
        ),
        (
            "java.util.concurrent.TimeoutException: The heartbeat of TaskManager with id "
            "10.0.0.3:40123-5d1c2e timed out.\n",
            "the TaskManager 10.0.0.3:40123-5d1c2e stopped answering",
        ),
        ("a.Outer: one\n\tat b\nCaused by: c.Middle\nCaused by: d.Inner: two\n", "d.Inner: two"),
        ("a.Alone: one\n\tat b\n", "a.Alone: one"),
    ],
)
def test_a_trace_becomes_one_line(trace, cause):
    assert explain(trace).startswith(cause)
    assert "\n" not in explain(trace)
    assert "while running" not in explain(trace)
    assert not is_final(explain(trace))
