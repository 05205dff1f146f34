"""The one writer of approvals. The lock of an approval's delegation is always taken first."""

import uuid
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models.functions import Now

from delegations.ledger import signals, waits
from delegations.models import Approval, Delegation, Wait
from molecule_runtime.text import clean, preview
from workspaces.errors import Conflict, NotFound, Refused
from workspaces.models import Workspace
from workspaces.setup import secrets
from workspaces.state import events

EXPIRED = "auto-expired"
WITHDRAWN = "auto-withdrawn"


@transaction.atomic
def request(
    workspace_id: UUID,
    action: str,
    *,
    reason: str = "",
    context: dict[str, Any] | None = None,
    delegation_id: UUID | None = None,
    task_id: str = "",
    approval_id: UUID | None = None,
) -> Approval:
    """Ask, or with an `approval_id` used before, see how it stands. The delegation waits, and its clock is stopped."""
    if not action.strip():
        raise Refused("action: Say what is to be approved.")
    given = Delegation.objects.filter(target=workspace_id).only("status")
    delegation = given.locked().find(delegation_id) if delegation_id else None
    if approval_id and (earlier := Approval.objects.filter(pk=approval_id, workspace=workspace_id).first()):
        return earlier
    if delegation and delegation.final:
        raise Conflict(f"The delegation {delegation_id} is {delegation.status}, so it has nothing to be approved.")
    parent_id = Workspace.objects.only("parent").find(workspace_id).parent_id
    approval = Approval.objects.create(
        id=approval_id or uuid.uuid4(),
        workspace_id=workspace_id,
        delegation=delegation,
        task_id=clean(task_id) or str(delegation_id or ""),
        expires_at=Now() + timedelta(seconds=settings.APPROVAL_EXPIRY_S),
        **secrets.masker(workspace_id)({"action": action, "reason": reason, "context": context or {}}),
    )
    approval.refresh_from_db(fields=["expires_at"])
    if delegation:
        waits.begin(delegation.id, Wait.Kind.PERSON, approval.id, approval.expires_at)
    _record_event("APPROVAL_REQUESTED", approval, preview(approval.reason), expires_at=approval.expires_at)
    if parent_id:
        events.record("APPROVAL_ESCALATED", parent_id, approval_id=approval.id, from_workspace_id=workspace_id)
    signals.approval_wanted.send(Approval, approval=approval)
    return approval


def decide(approval_id: UUID, *, approved: bool, decided_by: str, note: str = "") -> Approval:
    """Record a person's decision. No tool calls this, and no route that takes a workspace's token."""
    if not (approval := Approval.objects.filter(pk=approval_id).first()):
        raise NotFound(f"There is no approval {approval_id}.")
    if Approval.objects.filter(pk=approval_id, expires_at__lte=Now()).exists():
        expire(approval)
    elif _close(approval, Approval.Status.APPROVED if approved else Approval.Status.DENIED, decided_by, note):
        return approval
    raise NotFound(f"This approval is pending no more: it was {approval.status} by {approval.decided_by}.")


def current_id(approval_id: UUID) -> UUID:
    """Return the id under which an approval stands now: what was withdrawn with its work is asked anew by a retry."""
    while Approval.objects.filter(pk=approval_id, decided_by=WITHDRAWN).exists():
        approval_id = uuid.uuid5(approval_id, "again")
    return approval_id


def expire(approval: Approval) -> bool:
    return _close(approval, Approval.Status.DENIED, EXPIRED, "Nobody decided in time.")


def withdraw(approval: Approval, why: str) -> bool:
    return _close(approval, Approval.Status.DENIED, WITHDRAWN, why)


@transaction.atomic
def _close(approval: Approval, decision: Approval.Status, decided_by: str, note: str) -> bool:
    if approval.delegation_id:
        waits.lock(approval.delegation_id)
    decided = {"status": decision, "decided_by": clean(decided_by), "note": clean(note), "decided_at": Now()}
    closed = Approval.objects.pending().filter(pk=approval.pk).update(**decided)
    approval.refresh_from_db()
    if closed:
        _record_event(f"APPROVAL_{decision.name}", approval, preview(approval.note), decided_by=approval.decided_by)
        if approval.delegation_id:
            waits.end(approval.delegation_id, approval.id, f"its approval {approval.id} was {decision}")
    return bool(closed)


def _record_event(name: str, approval: Approval, reason: str, **more: Any) -> None:
    payload = {"approval_id": approval.id, "action": preview(approval.action), "status": approval.status, **more}
    events.record(name, approval.workspace_id, delegation_id=approval.delegation_id, reason=reason, **payload)
