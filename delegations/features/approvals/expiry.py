"""Closes what nobody answered in time, and what has lost its point."""

from typing import Any
from uuid import UUID

from django.db.models.functions import Now
from django.dispatch import receiver

from delegations.features.approvals import deciding, questions
from delegations.ledger import signals
from delegations.models import Approval, Delegation, Question
from workspaces.infrastructure.periodic import each
from workspaces.models import Workspace
from workspaces.state import signals as workspace_signals

BATCH = 1000


def expire() -> int:
    approvals = Approval.objects.pending().filter(expires_at__lte=Now()).order_by("expires_at")
    unanswered = Question.objects.open().filter(expires_at__lte=Now()).order_by("expires_at")
    return each(approvals[:BATCH], deciding.expire).done + each(unanswered[:BATCH], questions.close).done


@receiver(signals.moved)
def withdraw_with_the_work(delegation: Delegation, **_: Any) -> None:
    if delegation.final and delegation.excused_until:
        for approval in delegation.approvals.pending():
            deciding.withdraw(approval, f"Its delegation is {delegation.status}.")
        for question in delegation.questions.open():
            questions.close(question)


@receiver(workspace_signals.status_changed)
def withdraw_with_the_workspace(workspace_ids: list[UUID], status: str, **_: Any) -> None:
    if status == Workspace.Status.REMOVED:
        for approval in Approval.objects.pending().filter(workspace__in=workspace_ids, delegation=None):
            deciding.withdraw(approval, "Its workspace was removed.")
