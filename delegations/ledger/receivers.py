"""Wakes, cancels or resumes work when a workspace or a delegation changes."""

from typing import Any
from uuid import UUID

from django.dispatch import receiver

from delegations.ledger import signals, stopping, waits, wakeups
from delegations.ledger.incidents import holding
from delegations.models import Delegation, Status, Turn
from molecule_runtime.kernel.ending import Reason
from workspaces.models import Workspace
from workspaces.state import signals as workspace_signals


@receiver(signals.moved)
def wake_worker_or_parent(delegation: Delegation, **_: Any) -> None:
    if delegation.status == Status.QUEUED:
        wakeups.wake_on_commit(delegation.target_id)
    elif delegation.parent_id and not delegation.goes_on:
        waits.end(delegation.parent_id, delegation.id, f"its child {delegation.id} is {delegation.status}")


@receiver(workspace_signals.status_changed)
def follow_workspace(workspace_ids: list[UUID], **change: Any) -> None:
    if change["status"] == Workspace.Status.REMOVED:
        stopping.cancel_work_of(workspace_ids)
    elif change["status"] != Workspace.Status.PAUSED:  # a worker's lease renewer sees a pause by itself
        queued = Delegation.objects.queued().filter(target__in=workspace_ids)
        for workspace_id in queued.values_list("target", flat=True).distinct():
            wakeups.wake_on_commit(workspace_id)


@receiver(workspace_signals.reconfigured)
def lift_holds(workspace_id: UUID, reason: str, **_: Any) -> None:
    holding.lift_after_change(workspace_id, reason)


@receiver(workspace_signals.version_changed)
def narrow_holds(workspace: Workspace, **_: Any) -> None:
    holding.narrow_to_stuck_work(workspace)


@receiver(workspace_signals.restarted)
def stop_running_turns(workspace_id: UUID, **_: Any) -> None:
    for delegation_id in Turn.objects.open().filter(workspace=workspace_id).values_list("delegation", flat=True):
        stopping.request_stop(delegation_id, Reason.RESTART, "its workspace was restarted")
    holding.lift_after_change(workspace_id, "its workspace was restarted")
    wakeups.wake_on_commit(workspace_id)
