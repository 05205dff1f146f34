"""Writes down what an external agent says of one delegation, or what the platform finds out by asking it."""

from collections.abc import Iterable
from typing import Any
from uuid import UUID

from django.db import transaction
from django.db.models import F
from django.db.models.functions import Now

from delegations.features.a2a.parts import keep
from delegations.features.files import store
from delegations.ledger import status
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease, why_lost
from delegations.models import Delegation, File, Handover, Status, Turn
from delegations.models.delegation import RUNNING
from molecule_runtime.kernel.ending import Ending, Reason, Stop
from workspaces.errors import Conflict
from workspaces.models import Workspace
from workspaces.setup import secrets
from workspaces.state import status as workspace_status


@transaction.atomic
def heartbeat(delegation_id: UUID, turn: int | None = None) -> Lease:
    """Record that the agent is at work, and return the turn's lease, whose `stop` says if it should stop instead.

    Without `turn`, the agent is taken to mean the latest.
    """
    delegation = _lock_dispatched(delegation_id)
    open_turn = Turn.objects.open().filter(delegation=delegation_id, number=turn or delegation.turns).first()
    if delegation.status not in RUNNING or not open_turn:
        raise Conflict(_why_too_late(delegation, turn))
    Delegation.objects.filter(pk=delegation_id).update(last_heartbeat=Now())
    status.move(delegation_id, Status.IN_PROGRESS, "its agent is at work", expected=[Status.DISPATCHED])
    delegation.refresh_from_db(fields=["status", "last_heartbeat"])
    stop = Stop(Reason(open_turn.stop_reason), open_turn.stop_detail) if open_turn.stop_reason else None
    return Lease(delegation, open_turn.id, stop=stop)


def report_progress(
    delegation: Delegation, turn: int | None = None, message: str = ""
) -> tuple[Delegation, Stop | None]:
    """Take a heartbeat, perhaps with a note. Returns the row, and why its agent should stop, if it should."""
    try:
        lease = heartbeat(delegation.id, turn)
    except Conflict:
        if not delegation.external:
            raise
        delegation.refresh_from_db(fields=["status", "error"])
        # A stuck row still takes its result, so its agent is not told to stop.
        awaited = delegation.status == Status.STUCK and turn in (None, delegation.turns)
        return delegation, None if awaited else why_lost(delegation)
    if message:
        add_note(lease, message)
    return lease.delegation, lease.stop


def add_note(lease: Lease, text: str) -> None:
    lease.record("DELEGATION_NOTE", "progress", text=secrets.masker(lease.delegation.target_id)(text))


def end(
    delegation_id: UUID,
    ending: Ending,
    turn: int | None = None,
    made: Iterable[File] = (),
    parts: Iterable[dict[str, Any]] = (),
) -> Delegation:
    """End the agent's turn. A stuck row takes a late result, and saying the same thing twice does nothing.

    `parts` are those of a result that came by A2A.
    """
    if ending.reason is Reason.OK or ending.reason.gentle:  # first: a workspace is locked before its delegations
        clear_trouble(Delegation.objects.only("target").find(delegation_id).target_id, workspace_status.UNYIELDING)
    with transaction.atomic():
        delegation = _lock_dispatched(delegation_id)
        mask = secrets.masker(delegation.target_id)
        ending = ending.model_copy(update={"result": mask(ending.result), "detail": mask(ending.detail)})
        number = turn or delegation.turns
        late = delegation.status == Status.STUCK and ending.reason.final
        if number == delegation.turns and (delegation.status in RUNNING or late):
            taken_in = int(ending.reason is not Reason.CRASHED)
            Handover.objects.filter(pk=delegation_id).update(task_id="", round=F("round") + taken_in)
            for file in made:
                store.attach_artifact(delegation_id, file, str(file.id))
            if ending.reason.final:
                keep(delegation_id, "result", parts)
            end_turn(delegation_id, number, ending)
        elif not _is_repeat(delegation, number, ending):
            raise Conflict(_why_too_late(delegation, turn))
    return Delegation.objects.find(delegation_id)


def clear_trouble(workspace_id: UUID, trouble: str) -> None:
    if Workspace.objects.live().filter(pk=workspace_id, runtime_state=trouble).exists():
        workspace_status.report_trouble(workspace_id, trouble, "")


def _lock_dispatched(delegation_id: UUID) -> Delegation:
    delegation = Delegation.objects.locked().find(delegation_id)
    if not delegation.external:
        raise Conflict("This delegation has not been handed to an external agent.")
    return delegation


def _is_repeat(delegation: Delegation, number: int, ending: Ending) -> bool:
    if ending.reason.final:
        return (delegation.outcome, delegation.result) == (ending.reason, ending.result)
    return delegation.turn_set.filter(number=number, reason=ending.reason).exists()


def _why_too_late(delegation: Delegation, turn: int | None) -> str:
    if turn not in (None, delegation.turns):
        return f"This delegation is in turn {delegation.turns}, not {turn}."
    return f"This delegation is {delegation.status}{': ' if delegation.error else '.'}{delegation.error}"
