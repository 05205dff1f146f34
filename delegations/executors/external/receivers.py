"""What follows, for external agents, from changes in the layers below."""

from datetime import timedelta
from typing import Any
from uuid import UUID

from django.db.models.functions import Now
from django.dispatch import receiver

from delegations.executors.external import replies
from delegations.ledger import signals, wakeups
from delegations.models import Delegation, Handover, Status, Turn
from delegations.models.delegation import RUNNING
from workspaces.agents import activity
from workspaces.models import Workspace
from workspaces.state import signals as workspace_signals

BACKOFF = timedelta(days=1)  # or until a heartbeat shows room


@receiver(signals.moved)
def free_the_slot(delegation: Delegation, **_: Any) -> None:
    if delegation.external and delegation.status not in RUNNING:
        wakeups.wake_on_commit(delegation.target_id)
        if delegation.status != Status.STUCK:  # an agent that comes back may still answer that one
            activity.close(delegation.target_id, delegation.id)
        if delegation.final:
            Handover.objects.filter(pk=delegation.id).exclude(task_id="").update(due_at=Now())


@receiver(workspace_signals.heartbeat_received)
def back_off_while_full(workspace: Workspace, active_tasks: int, **_: Any) -> None:
    """Hold back the queue while the agent is full of other work, since slots count only what came from here."""
    row = Workspace.objects.filter(pk=workspace.id)
    full = active_tasks >= workspace.max_concurrent_tasks
    if workspace.backoff_until:
        if not full:
            row.update(backoff_until=None)
            wakeups.wake_on_commit(workspace.id)
    elif full and active_tasks > Turn.objects.open().filter(workspace=workspace.id).count():
        row.update(backoff_until=Now() + BACKOFF)


@receiver(workspace_signals.notified)
def answer_a_person(workspace: Workspace, text: str, delegation_id: UUID | None, **_: Any) -> None:
    if workspace.external:
        replies.reply(workspace, None, text, delegation_id)
