"""What people, agents and imports can ask of schedules."""

from collections.abc import Mapping
from typing import Any
from uuid import UUID

from django.core.exceptions import ValidationError
from django.db import transaction

from delegations.models import Delegation
from molecule_runtime.text import clean
from scheduler import clock
from scheduler.firing.batch import FireBatch
from scheduler.models import Fire, Schedule
from scheduler.models.schedule import ScheduleQuerySet
from scheduler.periodic import ceiling
from workspaces.errors import Refused
from workspaces.models import Workspace

FIELDS = ("name", "cron_expr", "timezone", "prompt", "enabled", "overlap", "catch_up", "options")
OPTIONS = ("webhook_url",)  # keys of `options` that can be set by themselves
TIMING = {"cron_expr", "timezone", "enabled"}


@transaction.atomic
def create(workspace_id: UUID, *, source: str = Schedule.Source.RUNTIME, **fields: Any) -> Schedule:
    """Create a schedule from FIELDS, of which it needs `cron_expr` and `prompt`, and OPTIONS."""
    schedule = Schedule(workspace=Workspace.objects.find(workspace_id, lock=True), source=source)
    _assign(schedule, fields)
    _set_due_time(schedule)
    schedule.save(force_insert=True)
    return schedule


@transaction.atomic
def update(schedule_id: UUID, **fields: Any) -> Schedule:
    """Change FIELDS, or OPTIONS, which None takes out.

    The due time moves only if the expression or the zone changes, or it is switched on, which replays nothing.
    """
    schedule = _live().locked().find(schedule_id)
    if changed := _assign(schedule, fields):
        if changed & TIMING:
            _set_due_time(schedule)
        schedule.updated_at = clock.now()
        schedule.save()
    return schedule


@transaction.atomic
def declare(workspace_id: UUID, name: str, **fields: Any) -> bool:
    """Create or update the schedule that a template calls `name`, and say whether that changed anything."""
    workspace = Workspace.objects.find(workspace_id, lock=True)
    if old := workspace.schedules.filter(source=Schedule.Source.TEMPLATE, name=clean(name)).first():
        return update(old.id, **fields).updated_at != old.updated_at
    create(workspace_id, source=Schedule.Source.TEMPLATE, name=name, **fields)
    return True


@transaction.atomic
def delete(schedule_id: UUID) -> None:
    """Delete a schedule and its history. Work that it has already submitted goes on."""
    Schedule.objects.locked().find(schedule_id).delete()


@transaction.atomic
def run_now(schedule_id: UUID) -> Fire:
    """Fire it, even if it is switched off, and leave its due time alone. Its overlap policy may skip the fire."""
    replaced = Delegation.objects.filter(fire__schedule=schedule_id, fire__finished_at=None)
    list(replaced.filter(fire__schedule__overlap=Schedule.Overlap.REPLACE).locked().values_list("id"))
    schedule = _live().select_related("workspace").locked().find(schedule_id)
    with FireBatch([schedule], clock.now()) as batch:
        fire = batch.fire_now(schedule)
    transaction.on_commit(lambda: ceiling.enforce(schedule.workspace_id), robust=True)
    return fire


def _live() -> ScheduleQuerySet:
    return Schedule.objects.exclude(workspace__status=Workspace.Status.REMOVED)


def _assign(schedule: Schedule, fields: Mapping[str, Any]) -> set[str]:
    """Set and validate the fields, and return the names of those that changed."""
    if unknown := fields.keys() - {*FIELDS, *OPTIONS}:
        raise Refused(f"A schedule has no field {', '.join(sorted(unknown))}.")
    before = {name: getattr(schedule, name) for name in FIELDS}
    for name, value in clean(dict(fields)).items():
        if name in OPTIONS:
            others = {key: option for key, option in schedule.options.items() if key != name}
            schedule.options = others | ({name: value} if value else {})
        else:
            setattr(schedule, name, value)
    schedule.prompt = schedule.prompt.replace("\r", "") if schedule.prompt.strip() else ""
    schedule.cron_expr = " ".join(schedule.cron_expr.split())
    try:
        schedule.clean_fields(exclude={field.name for field in Schedule._meta.fields} - set(FIELDS))
    except ValidationError as error:
        raise Refused(" ".join(f"{name}: {texts[0]}" for name, texts in error.message_dict.items())) from None
    return {name for name in FIELDS if getattr(schedule, name) != before[name]}


def _set_due_time(schedule: Schedule) -> None:
    due = schedule.cron.next(clock.now())  # also when it is off, to refuse a bad expression
    schedule.next_run_at = due if schedule.enabled else None
