"""What becomes of a delegation when a turn ends, whether its worker says so or recovery does."""

from datetime import timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import Min
from django.db.models.functions import Now

from delegations import status
from delegations.models import Delegation, Outcome, Status, Turn
from delegations.models.delegation import RUNNING
from molecule_runtime.kernel.ending import Ending, Reason
from molecule_runtime.text import clean

FIRST_RETRY_S = 5  # when the model or the agent cannot be reached; each fruitless turn multiplies it ...
RETRY_FACTOR = 6  # ... by this
LONGEST_RETRY_S = 3600
YIELDING = (Reason.CEILING, Reason.CHECKPOINT)


def end_turn(delegation_id: UUID, number: int, ending: Ending) -> None:
    """Safe to repeat. If the row has moved on without this turn, only its slot is freed."""
    if ending.reason.final:
        moved: object = status.move_all([final_move(delegation_id, number, ending)])
    else:
        moved = _interrupt(delegation_id, number, ending)
    if not moved:
        turn = Turn.objects.open().filter(delegation=delegation_id, number=number)
        turn.update(ended_at=Now(), reason=ending.reason, detail=clean(ending.detail))


def final_move(delegation_id: UUID, number: int, ending: Ending) -> status.Move:
    outcome = Outcome(ending.reason.value)
    reason = ending.detail or ("answered" if outcome is Outcome.OK else outcome.label.lower())
    return status.Move(delegation_id, outcome, reason, (*RUNNING, Status.STUCK), ending.result, number)


@transaction.atomic
def _interrupt(delegation_id: UUID, number: int, ending: Ending) -> Delegation | None:
    rows = Delegation.objects.filter(pk=delegation_id, turns=number, status__in=RUNNING)
    if not (delegation := rows.locked().defer("task").first()):
        return None
    waiting = ending.reason is Reason.WAITING and delegation.waits.exists()
    # A turn that says it waits, with nothing to wait for, would otherwise go round for ever.
    excused = waiting if ending.reason is Reason.WAITING else ending.reason.blameless
    progressed = delegation.head.steps > delegation.turn_set.get(number=number).steps_before
    fruitless = 0 if progressed else delegation.fruitless_turns + (not excused)
    cause = ending.detail or ending.reason.value
    changes: dict[str, Any] = {"fruitless_turns": fruitless}

    if fruitless >= settings.MAX_FRUITLESS_TURNS:
        to, reason = Status.STUCK, f"{fruitless} turns in a row made no new step; the last ended because: {cause}"
    elif waiting:
        to, reason = Status.WAITING, cause
    else:
        to, reason = Status.QUEUED, cause
        if ending.reason in YIELDING:
            changes |= _behind_the_queue(delegation)
        elif ending.reason is Reason.UNAVAILABLE:
            delay = max(ending.retry_after, FIRST_RETRY_S * RETRY_FACTOR ** max(fruitless - 1, 0))
            changes["not_before"] = Now() + timedelta(seconds=min(delay, LONGEST_RETRY_S))
    rows.update(**changes)
    return status.move(delegation_id, to, reason, turn=number, ended=ending.reason.value)


def _behind_the_queue(delegation: Delegation) -> dict[str, Any]:
    """Behind all that waits now, whatever its priority."""
    waiting = Delegation.objects.queued().filter(target=delegation.target_id)
    lowest = waiting.aggregate(lowest=Min("rank", default=delegation.priority))["lowest"]
    return {"rank": min(lowest, delegation.priority), "queued_at": Now()}
