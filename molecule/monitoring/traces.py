"""Sends the spans of ended delegations by OTLP over HTTP. Each receiver has its own place in the stream of events,
so one that is down holds up nothing else, and catches up when it is back."""

import base64
import itertools
import logging
import os
import time
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import unquote
from uuid import UUID

import httpx
from django.db.models import Max, Prefetch
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span

from delegations.models import Delegation, Entry, PeriodicJob
from molecule.monitoring.spans import SpanBuilder, attributes
from workspaces.infrastructure import background
from workspaces.infrastructure.periodic import each, one_at_a_time
from workspaces.models import Event

logger = logging.getLogger(__name__)

EVENTS_A_BATCH = 1000
SPANS_A_REQUEST = 500
TIMEOUT_S = 10
LONGEST_PASS_S = 5
PERMANENT_REFUSALS = (400, 413)  # answers that the same spans would get again


class Receiver(NamedTuple):
    name: str
    url: str
    headers: dict[str, str]


def receivers() -> Iterator[Receiver]:
    env = os.environ.get
    base = env("OTEL_EXPORTER_OTLP_ENDPOINT", "").rstrip("/")
    if url := env("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") or (base and f"{base}/v1/traces"):
        listed = env("OTEL_EXPORTER_OTLP_TRACES_HEADERS") or env("OTEL_EXPORTER_OTLP_HEADERS", "")
        pairs = (item.split("=", 1) for item in listed.split(",") if "=" in item)
        yield Receiver("otlp", url, {name.strip(): unquote(value.strip()) for name, value in pairs})
    host, public, secret = (env(f"LANGFUSE_{name}", "") for name in ("HOST", "PUBLIC_KEY", "SECRET_KEY"))
    if host and public and secret:
        login = base64.b64encode(f"{public}:{secret}".encode()).decode()
        yield Receiver("langfuse", f"{host.rstrip('/')}/api/public/otel/v1/traces", {"Authorization": f"Basic {login}"})


@one_at_a_time
def export() -> None:
    for receiver in receivers():
        _catch_up(receiver)


def _catch_up(receiver: Receiver) -> None:
    until = time.monotonic() + LONGEST_PASS_S
    try:
        while time.monotonic() < until and _export_a_batch(receiver):
            pass
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        why = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else type(error).__name__
        logger.warning("The %s receiver took no spans: %s", receiver.name, why, extra={"event": "traces.unsent"})


def _export_a_batch(receiver: Receiver) -> bool:
    start = {"after": Event.objects.aggregate(id=Max("id", default=0))["id"], "seen": []}
    job, _ = PeriodicJob.objects.get_or_create(name=f"traces to {receiver.name}", defaults={"report": start})
    after, seen = job.report["after"], job.report["seen"]
    unseen = Event.objects.after(after).exclude(pk__in=seen)
    if not (events := list(unseen.values_list("id", "delegation_id", "payload__outcome")[:EVENTS_A_BATCH])):
        return False

    spans = _spans([delegation_id for _, delegation_id, outcome in events if outcome and delegation_id])
    while some := list(itertools.islice(spans, SPANS_A_REQUEST)):
        _send(receiver, some)

    # Those that committed around the same time as the last would otherwise be taken for late, and sent again.
    after, seen = max(after, events[-1][0]), [*seen, *(event_id for event_id, _, _ in events)]
    PeriodicJob.record(
        job.name, after=after, seen=list(Event.objects.after(after).filter(pk__in=seen).values_list("id", flat=True))
    )
    return len(events) == EVENTS_A_BATCH


def _spans(delegation_ids: list[UUID]) -> Iterator[Span]:
    steps = Prefetch("entries", Entry.objects.filter(kind__in=["reply", "summary", "result"]))
    for first in range(0, len(delegation_ids), 20):  # few at a time: a transcript can be large
        rows = Delegation.objects.filter(pk__in=delegation_ids[first : first + 20]).exclude(finished_at=None)
        spans: list[Span] = []

        def trace(row: Delegation, into: list[Span] = spans) -> None:
            into.extend(SpanBuilder(row).spans())

        each(rows.select_related("target").prefetch_related("turn_set", steps), trace)
        yield from spans


def _send(receiver: Receiver, spans: list[Span]) -> None:
    request = ExportTraceServiceRequest()
    batch = request.resource_spans.add()
    batch.resource.attributes.extend(attributes({"service.name": os.environ.get("OTEL_SERVICE_NAME", "molecule")}))
    batch.scope_spans.add(scope={"name": "molecule"}, spans=spans)
    headers = {**receiver.headers, "Content-Type": "application/x-protobuf"}
    body = request.SerializeToString()
    response = background.request(
        "POST", receiver.url, content=body, headers=headers, timeout=TIMEOUT_S, trust_env=True
    )
    if response.status_code in PERMANENT_REFUSALS:
        logger.error("The %s receiver refused %s spans.", receiver.name, len(spans), extra={"event": "traces.refused"})
    else:
        response.raise_for_status()
