"""The queries that /health, /metrics, the list of what needs a person and the console have in common."""

from typing import Any, NamedTuple

from django.conf import settings
from django.db.models import Count, F, QuerySet
from django.db.models.functions import Left, Now

from delegations.executors.watchdog import recovery, sweeper
from delegations.models import Delegation, PeriodicJob
from scheduler.periodic import tick

PREVIEW = 200  # characters


class WatchdogJob(NamedTuple):
    """One of the watchdog's periodic jobs, as of its latest pass."""

    name: str
    title: str
    age_seconds: float | None
    late: bool
    report: dict[str, int]


def watchdog_jobs() -> list[WatchdogJob]:
    watched = {
        recovery.JOB: ("Recovery tick", settings.TICK_OVERDUE_S),
        tick.JOB: ("Schedule tick", settings.TICK_OVERDUE_S),
        sweeper.JOB: ("Sweep", 2 * settings.DELEGATION_SWEEPER_INTERVAL_S + settings.TICK_OVERDUE_S),
    }
    passes = PeriodicJob.objects.filter(name__in=watched).annotate(age=Now() - F("at"))
    latest = {row.name: (row.age.total_seconds(), row.report) for row in passes}
    jobs = []
    for name, (title, late_after) in watched.items():
        age, report = latest.get(name, (None, {}))
        jobs.append(WatchdogJob(name, title, age, age is None or age > late_after, report))
    return jobs


def count_by_status(rows: QuerySet[Any]) -> dict[str, int]:
    return dict(rows.values_list("status").annotate(n=Count("*")))


def with_preview(rows: QuerySet[Delegation]) -> QuerySet[Delegation]:
    """Load each row's target, and a `task_preview` in place of its task and result, which may be large."""
    rows = rows.select_related("target").defer("task", "result", "target__spec")
    return rows.annotate(task_preview=Left("task", PREVIEW))
