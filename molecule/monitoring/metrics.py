"""GET /metrics. No label names a workspace or a delegation, so the number of series is fixed."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any

from django.conf import settings
from django.db.models import QuerySet
from django.http import HttpResponse
from django.utils.crypto import constant_time_compare
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString
from rest_framework.request import Request

from delegations.ledger import wakeups
from delegations.models import Delegation, Outcome, Turn, Webhook, Worker
from delegations.models.delegation import OPEN
from molecule.monitoring import attention, counters
from molecule.monitoring.queries import count_by_status, watchdog_jobs
from molecule_runtime.kernel.ending import Reason
from workspaces.api.base import ApiView
from workspaces.models import Workspace


class LedgerCollector(Collector):
    def collect(self) -> Iterator[Metric]:
        yield from _current_gauges()
        yield from _totals(counters.totals())


def _current_gauges() -> Iterator[Metric]:
    live = [status for status in Workspace.Status if status != Workspace.Status.REMOVED]
    yield _gauge("workspaces", "Workspaces.", "status", _by_status(Workspace.objects.all(), live))
    yield _gauge(
        "delegations", "Delegations that have not ended.", "status", _by_status(Delegation.objects.open(), OPEN)
    )
    yield _gauge("needs_attention", "What needs a person, as on the front page.", "kind", attention.counts())
    ages = {job.name: math.inf if job.age_seconds is None else job.age_seconds for job in watchdog_jobs()}
    yield _gauge("watchdog_age_seconds", "Since the latest pass of a periodic job.", "job_name", ages)

    slots = list(Worker.objects.live().values_list("slots", flat=True))
    waited = max((row.waited for row in wakeups.startable()), default=0)
    for name, meaning, value in [
        ("workers", "Live workers that run turns.", len(slots)),
        ("worker_slots", "Turns that they can run at once.", sum(slots)),
        ("worker_slots_busy", "Turns that they are running.", Turn.objects.open().exclude(lease_until=None).count()),
        ("oldest_startable_seconds", "The age of the oldest queued row that lacks only a worker.", waited),
        ("webhooks_unsent", "Messages in the outbox.", Webhook.objects.exclude(due_at=None).count()),
    ]:
        yield GaugeMetricFamily(f"molecule_{name}", meaning, value)


def _totals(totals: Counter[str]) -> Iterator[Metric]:
    kinds: list[tuple[str, str, str, Iterable[str]]] = [
        ("finished", "Delegations that have ended.", "outcome", Outcome.values),
        ("interruptions", "Turns that ended before their work did.", "cause", [r for r in Reason if not r.final]),
        ("tokens", "Tokens of the delegations that have ended.", "direction", ["input", "output"]),
    ]
    for name, meaning, label, values in kinds:
        counter = CounterMetricFamily(f"molecule_{name}", meaning, labels=[label])
        for value in values:
            counter.add_metric([value], totals[f"{name} {value}"])
        yield counter

    bounds = [*map(floatToGoString, counters.BUCKETS), "+Inf"]
    for name, meaning in [
        ("queue_wait", "From acceptance to the first turn."),
        ("duration", "From acceptance to end."),
    ]:
        buckets = list(zip(bounds, accumulate(totals[f"{name} {n}"] for n in range(len(bounds))), strict=True))
        yield HistogramMetricFamily(f"molecule_{name}_seconds", meaning, buckets, totals[f"{name} sum"])


def _gauge(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    gauge = GaugeMetricFamily(f"molecule_{name}", meaning, labels=[label])
    for key, value in values.items():
        gauge.add_metric([str(key)], value)
    return gauge


def _by_status(rows: QuerySet[Any], statuses: Iterable[str]) -> dict[str, float]:
    none: dict[str, float] = dict.fromkeys(statuses, 0)
    return none | count_by_status(rows.filter(status__in=none))


class Metrics(ApiView):
    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        """Also admit the metrics token, so that a scraper need not hold the one that may do everything."""
        sent = request.headers.get("Authorization", "")
        if not (settings.METRICS_TOKEN and constant_time_compare(sent, f"Bearer {settings.METRICS_TOKEN}")):
            super().initial(request, *args, **kwargs)

    @extend_schema(responses={(200, "text/plain"): OpenApiTypes.STR})
    def get(self, request: Request) -> HttpResponse:
        """For Prometheus, with the admin token or MOLECULE_METRICS_TOKEN."""
        return HttpResponse(generate_latest(LedgerCollector()), content_type="text/plain; version=0.0.4; charset=utf-8")
