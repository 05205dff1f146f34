"""Cancels work, and asks running turns to stop."""

from collections.abc import Collection
from uuid import UUID

from django.db import transaction
from django.db.models.functions import Now

from delegations.ledger import status
from delegations.models import Delegation, Handover, Outcome, Status, Turn
from delegations.models.delegation import RUNNING
from molecule_runtime.adapters import registry
from molecule_runtime.kernel.ending import Reason
from molecule_runtime.text import clean
from workspaces.errors import Conflict
from workspaces.setup import versions
from workspaces.state import events


def cancel(delegation_id: UUID, reason: str = "cancelled on request") -> Delegation:
    """Cancel it and, once that is committed, all its descendants. Cancelling twice does nothing."""
    if status.move(delegation_id, Outcome.CANCELLED, reason):
        transaction.on_commit(lambda: cancel_descendants(delegation_id), robust=True)
    delegation = Delegation.objects.find(delegation_id)
    if delegation.status != Status.CANCELLED:
        raise Conflict(f"This delegation is {delegation.status}, so it cannot be cancelled.")
    return delegation


def cancel_descendants(delegation_id: UUID) -> None:
    """Cancel all open rows below this one.

    Each has a transaction of its own, to keep the lock order. If this is cut short, recovery finds `cancelling` set.
    """
    tree, level = [], [delegation_id]
    while level:
        tree += level
        children = Delegation.objects.filter(parent__in=level)
        # An open child can make children until it is cancelled, so the next level is read only afterwards.
        while still_open := list(children.open().values_list("id", flat=True)):
            for child_id in still_open:
                status.move(child_id, Outcome.CANCELLED, f"its ancestor {delegation_id} was cancelled")
        level = list(children.values_list("id", flat=True))
    for done in Delegation.objects.filter(pk__in=tree, cancelling=True).values_list("id", flat=True):
        Delegation.objects.filter(pk=done).update(cancelling=False)


def cancel_work_of(removed: Collection[UUID]) -> None:
    """Cancel the open work of removed workspaces, with its descendants in other workspaces.

    It is all done at once: after a purge, recovery could no longer find those.
    """
    doomed = level = list(Delegation.objects.open().filter(target__in=removed).values_list("depth", "id", "target"))
    while level:
        children = Delegation.objects.filter(parent__in=[delegation_id for _, delegation_id, _ in level])
        level = list(children.values_list("depth", "id", "target"))
        doomed = doomed + level
    for _, delegation_id, target_id in sorted(set(doomed), reverse=True):
        whose = "its" if target_id in removed else "an ancestor's"
        status.move(delegation_id, Outcome.CANCELLED, f"{whose} workspace was removed")


def checkpoint(delegation_id: UUID, reason: str = "asked to checkpoint") -> Delegation:
    """Have its turn yield to whatever waits behind it, and then resume."""
    running = Delegation.objects.filter(pk=delegation_id, status__in=RUNNING)
    if running.filter(external=True).exclude(target__capabilities__contains={"session": True}).exists():
        raise Conflict("Its external agent does not declare the capability session, so it could not resume.")
    managed = running.filter(external=False).select_related("target").only("target", "version").first()
    if managed and registry.capabilities(spec := versions.spec_on(managed.target, managed.version)).resume == "none":
        raise Conflict(f"The runtime {spec.runtime} cannot resume, so its work would start over.")
    stopping = request_stop(delegation_id, Reason.CHECKPOINT, reason)
    delegation = Delegation.objects.find(delegation_id)
    if not stopping and delegation.status not in RUNNING:
        raise Conflict(f"This delegation is {delegation.status}; only a running one can be checkpointed.")
    return delegation


@transaction.atomic
def request_stop(delegation_id: UUID, reason: Reason, detail: str) -> bool:
    """Ask its open turn to stop, unless it has been asked already. Its worker sees that within a second."""
    turns = Turn.objects.open().filter(delegation=delegation_id, stop_reason="")
    if not (turn := turns.select_for_update(no_key=True).first()):
        return False
    turns.update(stop_reason=reason, stop_detail=clean(detail))
    Handover.objects.filter(pk=delegation_id).update(due_at=Now())  # an external agent has no worker to see it
    events.record("DELEGATION_STOPPING", turn.workspace_id, delegation_id=delegation_id, reason=detail, cause=reason)
    return True
