"""The job's counters. Flink shows them as `probstream_records_read` and so on."""

from __future__ import annotations

import math
from typing import Any

from apache_beam.metrics.metric import Metrics
from apache_beam.portability.api import beam_job_api_pb2 as messages
from apache_beam.runners.portability.portable_metrics import from_monitoring_infos
from google.protobuf import json_format

from ...results.record_counts import COUNTS, RecordCounts

_RECORDS = {field: f"records_{field}" for field in COUNTS}
_RECORDS |= {"alternatives": "alternatives_read", "nonzero": "alternatives_nonzero"}
"""The counter for each field of the record counts."""
_PROBABILITIES = {field: f"{field}_probability_billionths" for field in ("dropped", "valueless")}
"""Counters are whole numbers."""
PANES = "panes_written"
MIXED = "panes_mixed"
"""Panes that hold both numbers and text."""

Totals = dict[str, int]


def counter(name: str) -> Any:
    return Metrics.counter("probstream", name)


def totals(answer: Any) -> Totals:
    """From Beam's `GetJobMetricsResponse`, or that message as JSON."""
    if isinstance(answer, str):
        empty = messages.GetJobMetricsResponse()
        answer = json_format.Parse(answer, empty, ignore_unknown_fields=True)
    counters = from_monitoring_infos(answer.metrics.attempted, user_metrics_only=True)[0]
    summed: Totals = {}
    for key, value in counters.items():  # Each step has counters of its own.
        summed[key.metric.name] = summed.get(key.metric.name, 0) + value
    return summed


def count(tally: RecordCounts) -> None:
    for field, name in _RECORDS.items():
        counter(name).inc(getattr(tally, field))
    for field, name in _PROBABILITIES.items():
        counter(name).inc(math.ceil(getattr(tally, field) * 1e9))


def tally_of(counts: Totals) -> RecordCounts:
    fields: dict[str, Any] = {field: counts.get(name, 0) for field, name in _RECORDS.items()}
    fields |= {field: counts.get(name, 0) / 1e9 for field, name in _PROBABILITIES.items()}
    return RecordCounts(**fields)
