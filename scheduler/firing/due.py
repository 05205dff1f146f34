"""Claims due schedules by index, a batch to a transaction. Any number of these may run at once."""

import time
from contextlib import suppress
from datetime import datetime
from uuid import UUID

from django.db import transaction

from molecule_runtime.text import preview
from scheduler import clock
from scheduler.firing.batch import Contended, FireBatch
from scheduler.models import Schedule
from scheduler.models.schedule import ScheduleQuerySet
from workspaces.infrastructure.periodic import Tally, each
from workspaces.setup import secrets

BATCH = 50
BUDGET_S = 1.5  # after that, the next tick has begun and takes over
READ = [*(field.name for field in Schedule._meta.fields), "workspace__status", "workspace__capabilities"]


def fire_due() -> Tally:
    """Fire what is due. Counts the schedules that were advanced, and those whose fire raised."""
    done = errors = 0
    now, stop_at = clock.now(), time.monotonic() + BUDGET_S
    passed_over: list[UUID] = []
    while time.monotonic() < stop_at:
        claimed: list[Schedule] = []
        try:
            with transaction.atomic():
                claimed = _claim(Schedule.objects.exclude(pk__in=passed_over), now)
                _fire(claimed)
            done += len(claimed)
        except Exception:
            if not claimed:
                raise
            # One of them spoilt the batch, so each now gets a transaction of its own.
            passed_over += (ids := [schedule.id for schedule in claimed])
            singly = each(ids, lambda schedule_id: _fire_alone(schedule_id, now))
            done, errors = done + singly.done, errors + singly.errors
        if len(claimed) < BATCH:
            break
    return Tally(done, errors)


def _claim(schedules: ScheduleQuerySet, now: datetime) -> list[Schedule]:
    due = schedules.filter(next_run_at__lte=now).order_by("next_run_at")
    return list(due.select_related("workspace").only(*READ).locked(skip_locked=True)[:BATCH])


def _fire(claimed: list[Schedule]) -> None:
    if claimed:
        with FireBatch(claimed, clock.now()) as batch:
            for schedule in claimed:
                batch.fire_due(schedule)


def _fire_alone(schedule_id: UUID, now: datetime) -> bool:
    alone = Schedule.objects.filter(pk=schedule_id)
    try:
        with suppress(Contended), transaction.atomic():  # it stays due, for the next tick
            _fire(claimed := _claim(alone, now))
            return bool(claimed)
    except Exception as error:
        with transaction.atomic(), FireBatch(claimed := _claim(alone, now), clock.now()) as batch:
            for schedule in claimed:
                cause = secrets.masker(schedule.workspace_id)(f"{type(error).__name__}: {error}")
                batch.give_up(schedule, preview(cause, 1000))
        raise
    return False
