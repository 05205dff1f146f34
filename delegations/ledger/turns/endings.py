"""Decides what becomes of a delegation when a turn ends, whether its worker says so or recovery does."""

from datetime import timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import Min
from django.db.models.functions import Now

from delegations.ledger import status
from delegations.ledger.incidents import holding
from delegations.models import Delegation, Outcome, Status, Turn
from delegations.models.delegation import RUNNING
from molecule_runtime.kernel.ending import Ending, Reason
from molecule_runtime.text import clean
from workspaces.state import events

LONGEST_BACKOFF_S = 30
LOST_LEASES = 7  # in a row with no new step, after which the work may be what kills its workers
FAULTS = (Reason.UNAVAILABLE, Reason.MENDABLE)  # passing and mendable: not of the work
YIELDING = (Reason.CEILING, Reason.CHECKPOINT)
HELD = "WORK_HELD"  # the event that wakes all who wait, since the work behind a row has no events of its own


def end_turn(delegation_id: UUID, number: int, ending: Ending, revision: int | None = None) -> None:
    """End a turn, and finish its delegation, queue it again, or leave it waiting or stuck.

    It is safe to repeat. If the row has moved on without this turn, only its slot is freed. `revision` is that of the
    workspace when the turn began.
    """
    if ending.reason.final:
        moved: object = status.move_all([final_move(delegation_id, number, ending)])
    else:
        moved = _interrupt(delegation_id, number, ending, revision)
    if not moved:
        turn = Turn.objects.open().filter(delegation=delegation_id, number=number)
        turn.update(ended_at=Now(), reason=ending.reason, detail=clean(ending.detail))


def final_move(delegation_id: UUID, number: int, ending: Ending) -> status.Move:
    outcome = Outcome(ending.reason.value)
    reason = ending.detail or ("answered" if outcome is Outcome.OK else outcome.label.lower())
    return status.Move(delegation_id, outcome, reason, (*RUNNING, Status.STUCK), ending.result, number)


@transaction.atomic
def _interrupt(delegation_id: UUID, number: int, ending: Ending, revision: int | None) -> Delegation | None:
    """End a turn whose work is not finished."""
    rows = Delegation.objects.filter(pk=delegation_id, turns=number, status__in=RUNNING)
    if not (delegation := rows.locked().defer("task").first()):
        return None
    turn = delegation.turn_set.get(number=number)
    waiting = ending.reason is Reason.WAITING and delegation.waits.exists()
    progressed = delegation.head.steps > turn.steps_before
    fruitless = 0 if progressed else delegation.fruitless_turns + _is_to_blame(delegation, ending, waiting)
    changes: dict[str, Any] = {"fruitless_turns": fruitless}
    to, reason, incident_id = Status.WAITING if waiting else Status.QUEUED, ending.detail or ending.reason.value, None

    if fruitless >= settings.MAX_FRUITLESS_TURNS:
        to, reason = Status.STUCK, f"{fruitless} turns in a row made no new step; the last ended because: {reason}"
    elif ending.reason in YIELDING:
        changes |= _behind_the_queue(delegation)
    elif ending.reason not in FAULTS:
        changes |= {"not_before": Now() + holding.retry_after(ending)} if ending.retry_after else {}
    elif revision in (None, (workspace := delegation.target).revision):  # or else a change may have mended it already
        stays_queued = holding.probes_for_another(workspace, turn)
        hold = holding.hold(delegation, turn, ending)
        if ending.reason is Reason.UNAVAILABLE:
            changes["not_before"] = Now() + _backoff(delegation, ending)
        elif not (stays_queued or holding.fit_workers(workspace, version=delegation.version)):
            to, incident_id = Status.STUCK, hold.incident_id
            events.record(HELD, workspace.id, reason=hold.detail)
    rows.update(**changes)
    return status.move(delegation_id, to, reason, turn=number, ended=ending.reason.value, incident_id=incident_id)


def _is_to_blame(delegation: Delegation, ending: Ending, waiting: bool) -> bool:
    """Whether it is the work's own fault that its turn made no new step."""
    if ending.reason is Reason.WAITING:  # one that says it waits, with nothing to wait for, would go round for ever
        return not waiting
    if ending.reason is Reason.LEASE_LOST:
        return _repeats(delegation, ending) >= LOST_LEASES
    return not (ending.reason.blameless or ending.reason in FAULTS)


def _backoff(delegation: Delegation, ending: Ending) -> timedelta:
    """How long a row waits after a passing fault.

    It is longer than its incident's interval, so the next probe is other work: the fault may meet this row alone.
    """
    own = holding.backoff(_repeats(delegation, ending) + 2, LONGEST_BACKOFF_S)
    return own if ending.cause and ending.cause.key else max(own, holding.retry_after(ending))


def _repeats(delegation: Delegation, ending: Ending) -> int:
    """How many earlier turns have ended in the same way since its last step."""
    return delegation.turn_set.filter(steps_before=delegation.head.steps, reason=ending.reason).count()


def _behind_the_queue(delegation: Delegation) -> dict[str, Any]:
    """The changes that put a row behind all that waits now, whatever its priority."""
    waiting = Delegation.objects.queued().filter(target=delegation.target_id)
    lowest = waiting.aggregate(lowest=Min("rank", default=delegation.priority))["lowest"]
    return {"rank": min(lowest, delegation.priority), "queued_at": Now()}
