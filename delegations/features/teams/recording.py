"""Delegations that an agent carries out by itself, as over direct A2A, and only reports to the ledger."""

from uuid import UUID

from django.db import transaction

from delegations.features.teams.delegating import delegate, visible_to
from delegations.ledger import status
from delegations.models import Delegation, Outcome, Status
from workspaces.errors import Conflict, Forbidden
from workspaces.setup import secrets

RECORDED = "recorded"


@transaction.atomic
def record(source_id: UUID, target_id: UUID, task: str, delegation_id: UUID, parent_id: UUID | None = None) -> None:
    """Enter a delegation without sending it. It takes no slot, and if no update comes it fails at its deadline."""
    terms = {"delegation_id": delegation_id, "options": {RECORDED: True}}
    if delegate(source_id, target_id, task, parent_id=parent_id, **terms)[1]:
        status.move(delegation_id, Status.DISPATCHED, "its caller has sent it directly")


def update(source_id: UUID, delegation_id: UUID, outcome: Outcome, *, result: str = "", error: str = "") -> Delegation:
    """End a recorded delegation. Repeating that does nothing."""
    own = visible_to(source_id)
    delegation = own.defer("task", "result").find(delegation_id)
    if delegation.source_id != source_id or not delegation.options.get(RECORDED) or delegation.retry_of_id:
        raise Forbidden("Only a delegation that this workspace has recorded can be updated by it.")
    mask = secrets.masker(source_id)
    reason = mask(error) if error and outcome is not Outcome.OK else f"{outcome.status}, as its caller reports"
    status.move(delegation_id, outcome, reason, result=mask(result))
    delegation = own.find(delegation_id)
    if delegation.status != outcome.status:
        raise Conflict(f"This delegation is {delegation.status} already.")
    return delegation
