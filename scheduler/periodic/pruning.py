"""Deletes what is older than its retention, a window of an existing index at a time.

Nothing is deleted that unfinished work may need. A pass that runs out of time leaves its place in the job, so rows
that must be kept can never hide the ones behind them.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import Exists, Model, OuterRef, Q, QuerySet, TextField
from django.db.models.functions import Cast

from delegations.features import versions, workdirs
from delegations.features.files import store
from delegations.models import Delegation, PeriodicJob, Turn, Webhook, Worker
from scheduler import clock
from scheduler.models import Fire
from workspaces.infrastructure.periodic import each
from workspaces.models import Activity, Event

JOB = "prune"
BUDGET_S = 2.0  # for each kind in each pass
LONGEST_DAYS = 36_500

Rows = QuerySet[Any]


def _delete(rows: Rows) -> int:
    return rows.delete()[1].get(rows.model._meta.label, 0)


def _delete_unless_needed(rows: Rows, cutoff: datetime) -> int:
    return _delete(rows.exclude(Exists(Delegation.objects.open().filter(pk=OuterRef("delegation_id")))))


def _delete_trees(rows: Rows, cutoff: datetime) -> int:
    """Delete each tree as one, when all of it ended before the cutoff and none of its conversations is going on."""
    ended = rows.filter(finished_at__lt=cutoff)
    # What a purged root has left behind is still one tree, under the id of that root.
    tops = ended.exclude(Exists(Delegation.objects.filter(pk=OuterRef("root_id"))))
    locked = Delegation.objects.filter(pk__in=tops).locked(skip_locked=True)
    root_ids = {root_id or own_id for root_id, own_id in locked.values_list("root_id", "id")}
    trees = Delegation.objects.filter(Q(pk__in=root_ids) | Q(root_id__in=root_ids))

    going_on = Delegation.objects.open().exclude(context_id="")
    needed = trees.filter(
        Q(finished_at=None)
        | Q(finished_at__gte=cutoff)
        | Exists(Turn.objects.open().filter(delegation=OuterRef("pk")))
        | Exists(going_on.filter(context_id=OuterRef("context_id")))
        | Exists(going_on.filter(context_id=Cast(OuterRef("pk"), TextField())))
    )
    kept = {root_id or own_id for root_id, own_id in needed.values_list("root_id", "id")}
    return _delete(trees.exclude(pk__in=kept).exclude(root_id__in=kept).only("id"))


@dataclass(frozen=True)
class Kind:
    """One kind of row that is kept for a limited time."""

    name: str  # its key in KEEP_DAYS
    model: type[Model]
    key: str  # indexed, and growing with `age`
    age: str
    window: int
    delete: Callable[[Rows, datetime], int] = _delete_unless_needed


KINDS = [
    Kind("events", Event, "pk", "created_at", 5000),
    Kind("activity", Activity, "pk", "created_at", 2000),
    Kind("fires", Fire, "pk", "fired_at", 2000),
    Kind("delegations", Delegation, "created_at", "created_at", 500, _delete_trees),
    Kind("webhooks", Webhook, "created_at", "created_at", 2000, lambda rows, cutoff: _delete(rows.filter(due_at=None))),
    Kind("workers", Worker, "seen_at", "seen_at", 1000, lambda rows, cutoff: _delete(rows)),
]


def prune() -> dict[str, int]:
    """Make one pass. Counts the rows deleted of each kind, and the kinds that failed."""
    last = PeriodicJob.objects.filter(name=JOB).first()
    places: dict[str, str] = last.report.get("places", {}) if last else {}
    report = dict.fromkeys((kind.name for kind in KINDS), 0)

    def prune_kind(kind: Kind) -> None:
        cutoff = clock.now() - timedelta(days=min(settings.KEEP_DAYS[kind.name], LONGEST_DAYS))
        stop_at = time.monotonic() + BUDGET_S
        rows = kind.model._default_manager.order_by(kind.key)
        while True:
            ahead = rows.filter(**{f"{kind.key}__gt": places[kind.name]}) if kind.name in places else rows
            old = [key for key, age in ahead.values_list(kind.key, kind.age)[: kind.window] if age < cutoff]
            if not old:
                places.pop(kind.name, None)
                return
            places[kind.name] = str(old[-1])  # before it is tried, so that a window that raises is passed over
            window = ahead.filter(**{f"{kind.key}__lte": old[-1], f"{kind.age}__lt": cutoff}).order_by()
            with transaction.atomic():
                report[kind.name] += kind.delete(window, cutoff)
            if time.monotonic() > stop_at:
                return

    def prune_stored(name: str) -> None:
        report[name] = {"files": store.prune, "versions": versions.prune}[name]()

    def prune_workdirs(name: str) -> None:
        report[name], errors = workdirs.prune(BUDGET_S)
        report["errors"] += errors

    report["errors"] = 0
    limited = [kind for kind in KINDS if settings.KEEP_DAYS[kind.name]]
    tallies = [each(limited, prune_kind), each(["files", "versions"], prune_stored), each(["packs"], prune_workdirs)]
    report["errors"] += sum(tally.errors for tally in tallies)
    PeriodicJob.record(JOB, **report, places=places)
    return report
