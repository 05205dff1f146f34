"""Fires schedules that the caller has locked. All that it writes belongs to the caller's transaction."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any, Self
from uuid import UUID

from delegations import ledger
from delegations.models import Delegation, Origin, Status
from delegations.models.delegation import IN_FLIGHT
from scheduler.firing import catch_up
from scheduler.models import Fire, Schedule
from workspaces.errors import Conflict, Refused
from workspaces.infrastructure import sql
from workspaces.models import Event, Workspace

EVENTS: dict[str, str] = {
    Fire.Status.SUBMITTED: "CRON_FIRED",
    Fire.Status.SKIPPED: "CRON_SKIPPED",
    Fire.Status.ERROR: "CRON_FAILED",
}

# The index of unfinished fires only narrows the search. Whether one still runs is the ledger's to say.
_EARLIER = """
SELECT f.schedule_id, d.id, d.status = 'queued' AND d.turns = 0 AS waits
FROM scheduler_fire f, LATERAL (SELECT * FROM delegations_delegation WHERE id = f.delegation_id LIMIT 1) d
WHERE f.schedule_id = ANY(%(schedules)s) AND f.finished_at IS NULL AND d.status = ANY(%(in_flight)s)
ORDER BY f.due_at
"""
_ADVANCE = """
UPDATE scheduler_schedule SET next_run_at = %(next_run_at)s, enabled = %(enabled)s, last_run_at = %(last_run_at)s,
    run_count = %(run_count)s, last_status = %(last_status)s, last_error = %(last_error)s, held_up = %(held_up)s
WHERE id = %(id)s
"""


class Contended(Conflict):
    """A delegation that is to be replaced is locked. Waiting for it could deadlock, so nothing was done."""


def event(name: str, schedule: Schedule, reason: str, delegation_id: UUID | None = None, **payload: Any) -> Event:
    payload |= {"schedule_id": schedule.id, "schedule_name": schedule.name}
    return Event(
        name=name, workspace_id=schedule.workspace_id, delegation_id=delegation_id, reason=reason, payload=payload
    )


class FireBatch:
    """Collects fires, and as a context manager writes them, their events and the schedules together at its end."""

    def __init__(self, schedules: Sequence[Schedule], now: datetime) -> None:
        self.schedules, self.now = schedules, now
        self.fires: list[Fire] = []
        self.events: list[Event] = []
        self.earlier: defaultdict[UUID, list[Any]] = defaultdict(list)
        params = {"schedules": [schedule.id for schedule in schedules], "in_flight": [s.value for s in IN_FLIGHT]}
        for row in sql.execute(_EARLIER, params):
            self.earlier[row.schedule_id].append(row)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if not failure:
            Fire.objects.bulk_create(self.fires)
            Event.objects.bulk_create(self.events)
            for schedule in self.schedules:
                sql.execute(_ADVANCE, vars(schedule))

    def fire_due(self, schedule: Schedule) -> None:
        first = schedule.next_run_at
        assert first, "it was claimed by its due time"
        plan = catch_up.plan(schedule.cron, first, self.now, schedule.catch_up)
        exempt = reason_not_to_fire(schedule.workspace)
        skip = exempt or (self._apply_overlap(schedule) if plan.run else "")

        held_up = bool(skip) and not exempt and any(row.waits for row in self.earlier[schedule.id])
        if (held_up or self.now - first >= catch_up.GRACE) and not (exempt or schedule.held_up):
            why = skip if held_up else f"the scheduler came {round((self.now - first).total_seconds())} s late"
            event("CRON_OVERDUE", schedule, why, due_at=first).save()  # by itself, because alerts follow post_save
        schedule.held_up, schedule.next_run_at = held_up, plan.next_run_at

        for due, why in plan.dropped.items():
            self._record(schedule, due, Fire.Status.SKIPPED, why, announce=due == first)
        for due in plan.run:
            self._fire(schedule, due, skip)

    def fire_now(self, schedule: Schedule) -> Fire:
        fire = self._fire(schedule, self.now, self._apply_overlap(schedule))
        fire.manual = True
        return fire

    def give_up(self, schedule: Schedule, error: str) -> None:
        """Record that its due time could not be fired, and go on to the next."""
        due = schedule.next_run_at
        assert due, "it was claimed by its due time"
        try:
            schedule.next_run_at = schedule.cron.next(self.now)
        except Refused as refusal:
            schedule.next_run_at, schedule.enabled, error = None, False, f"switched off, because of {refusal}"
        if not schedule.fires.filter(due_at=due).exists():  # it does if the clock was set back
            self._record(schedule, due, Fire.Status.ERROR, error)

    def _apply_overlap(self, schedule: Schedule) -> str:
        """Apply the overlap policy, and return the reason to skip, if any. A stuck fire is in nobody's way."""
        earlier = self.earlier[schedule.id]
        if earlier and schedule.overlap == Schedule.Overlap.REPLACE:
            rows = Delegation.objects.filter(pk__in=[row.id for row in earlier])
            locked = dict(rows.locked(skip_locked=True).values_list("id", "status"))
            if len(locked) < len(earlier):
                raise Contended("An earlier fire of this schedule is just being changed; try again.")
            for delegation_id, status in locked.items():
                if Status(status) in IN_FLIGHT:
                    ledger.cancel(delegation_id, "replaced by a later fire of its schedule")
        elif waiting := [row for row in earlier if row.waits]:
            return f"an earlier fire still waits to start (delegation {waiting[0].id})"
        elif earlier and schedule.overlap == Schedule.Overlap.SKIP:
            return f"an earlier fire is still running (delegation {earlier[0].id})"
        return ""

    def _fire(self, schedule: Schedule, due: datetime, skip: str) -> Fire:
        if skip:
            return self._record(schedule, due, Fire.Status.SKIPPED, skip)
        try:
            delegation, _ = ledger.submit(
                schedule.workspace_id, schedule.prompt, origin=Origin.SCHEDULE, options=schedule.options
            )
        except Refused as refusal:
            return self._record(schedule, due, Fire.Status.ERROR, str(refusal))
        return self._record(schedule, due, Fire.Status.SUBMITTED, delegation_id=delegation.id)

    def _record(
        self,
        schedule: Schedule,
        due: datetime,
        status: Fire.Status,
        reason: str = "",
        *,
        delegation_id: UUID | None = None,
        announce: bool = True,
    ) -> Fire:
        fire = Fire(
            schedule=schedule, due_at=due, fired_at=self.now, status=status, reason=reason, delegation_id=delegation_id
        )
        schedule.run_count += 1
        if delegation_id:
            schedule.last_run_at = self.now
        else:
            fire.finished_at, schedule.last_status, schedule.last_error = self.now, status.value, reason
        self.fires.append(fire)
        if announce:
            self.events.append(event(EVENTS[status], schedule, reason, delegation_id, due_at=due))
        return fire


def reason_not_to_fire(workspace: Workspace) -> str:
    """Say why its schedules are not fired, if so. Being offline is no reason: one fire waits for its return."""
    if workspace.status in (Workspace.Status.PAUSED, Workspace.Status.REMOVED):
        return f"its workspace is {workspace.status}"
    return "its workspace runs its own scheduler" if workspace.capabilities.get("scheduler") else ""
