"""The platform's side of `molecule-runtime`: which process runs a workspace's turns, and what it must be told."""

from collections.abc import Mapping
from contextlib import suppress
from uuid import UUID

from django.db import transaction
from django.db.models import F, Q
from django.db.models.functions import Now

from delegations.executors.external import reports
from delegations.features import budgets
from delegations.ledger.turns.assignment import assignment_for
from delegations.ledger.turns.lease import lost, why_stop
from delegations.models import Delegation, Instance, Status, Turn
from delegations.models.delegation import FINAL
from delegations.models.turn import TurnQuerySet
from molecule_runtime.kernel.ending import Ending, Reason, Stop
from molecule_runtime.runner.remote import Assignment
from workspaces.errors import Conflict
from workspaces.models import Workspace
from workspaces.state import events
from workspaces.state import status as workspace_status

ATTACHED = "WORKSPACE_ATTACHED"
TurnKey = tuple[UUID, int]


def attach(workspace: Workspace, name: str) -> None:
    """Make this the workspace's process. Turns that another had taken end, so whatever it still sends is refused."""
    if not workspace.external:
        raise Conflict(f"{workspace.name} is a managed workspace; only an external one runs outside the fleet.")
    Instance.objects.update_or_create(workspace=workspace, defaults={"name": name, "attached_at": Now()})
    events.record(ATTACHED, workspace.id, instance=name)
    taken = Turn.objects.filter(workspace=workspace, delegation__status=Status.IN_PROGRESS).exclude(worker=name)
    _end_turns(taken, Ending(reason=Reason.LEASE_LOST, detail=f"its agent was started again, as {name}"))


def detach(workspace_id: UUID, name: str) -> None:
    """Take the workspace offline, so that its work queues. The process still ends the turns that it has taken."""
    with transaction.atomic():
        _require_attached(workspace_id, name, lock=True)
        workspace_status.mark_gone(workspace_id, "Its agent was shut down.")
    untaken = Turn.objects.filter(workspace=workspace_id, delegation__status=Status.DISPATCHED)
    _end_turns(untaken, Ending(reason=Reason.SHUTDOWN, detail="its agent was shut down"))


@transaction.atomic
def take_turn(delegation: Delegation, turn: int, name: str) -> tuple[Assignment, int]:
    """Give a turn to the process, and return its work and the revision of the workspace's secrets. Safe to repeat."""
    _require_attached(delegation.target_id, name, lock=True)  # so a rival that attaches now finds this turn taken
    lease = reports.heartbeat(delegation.id, turn)
    Turn.objects.filter(pk=lease.turn_id).update(worker=name)
    revision = Workspace.objects.values_list("revision", flat=True).get(pk=delegation.target_id)
    return assignment_for(lease.delegation, budgeted=budgets.is_limited(lease.delegation)), revision


def keep_alive(workspace_id: UUID, running: Mapping[TurnKey, str]) -> None:
    for delegation_id, number in running:
        row = Delegation.objects.filter(pk=delegation_id, target=workspace_id, turns=number, status=Status.IN_PROGRESS)
        row.update(last_heartbeat=Now())


def changes(workspace_id: UUID, name: str, running: Mapping[TurnKey, str]) -> dict[TurnKey, Stop | None]:
    """List the turns to start (None) and to stop. `running` has the reason that each has been given to stop, or ""."""
    _require_attached(workspace_id, name)
    turns = Turn.objects.filter(workspace=workspace_id).annotate(
        status=F("delegation__status"), error=F("delegation__error"), workspace_status=F("workspace__status")
    )
    handed_over = turns.filter(Q(lease_until=None) | Q(worker=name), ended_at=None)
    known = {(turn.delegation_id, turn.number): why_stop(turn) for turn in handed_over}
    for key in running.keys() - known.keys():
        ended = turns.filter(delegation=key[0], number=key[1], status__in=FINAL).first()
        known[key] = why_stop(ended) if ended else lost()
    return {key: stop for key, stop in known.items() if running.get(key) != (stop.reason if stop else "")}


def _require_attached(workspace_id: UUID, name: str, *, lock: bool = False) -> None:
    instances = Instance.objects.filter(pk=workspace_id)
    instance = (instances.select_for_update() if lock else instances).first()
    if instance is None:
        raise Conflict("No process is attached to this workspace.")
    if instance.name != name:
        raise Conflict(f"Another copy of this agent has taken over: {instance.name}.")


def _end_turns(turns: TurnQuerySet, ending: Ending) -> None:
    for delegation_id, number in turns.open().values_list("delegation", "number"):
        with suppress(Conflict):
            reports.end(delegation_id, ending, number)
