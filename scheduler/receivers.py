"""What follows, for schedules and prompts, from changes in the layers below."""

from collections.abc import Collection
from typing import Any
from uuid import UUID

from django.db.models.signals import post_save
from django.dispatch import receiver

from delegations.ledger import signals
from delegations.models import Delegation, Origin
from scheduler.firing import results
from scheduler.models import Prompt, Schedule
from scheduler.periodic import prompts
from workspaces.models import Workspace
from workspaces.state import signals as workspace_signals


@receiver(signals.moved)
def record_result(delegation: Delegation, **_: Any) -> None:
    if delegation.origin == Origin.SCHEDULE and not delegation.goes_on:
        results.record(delegation)


@receiver(workspace_signals.status_changed)
def retire_with_workspace(workspace_ids: list[UUID], status: str, **_: Any) -> None:
    if status == Workspace.Status.REMOVED:
        Schedule.objects.filter(workspace__in=workspace_ids).update(enabled=False, next_run_at=None)
        Prompt.objects.filter(workspace__in=workspace_ids).delete()


@receiver(post_save, sender=Workspace)
def follow_spec(instance: Workspace, update_fields: Collection[str] | None, **_: Any) -> None:
    if update_fields is None or "spec" in update_fields:
        prompts.follow_spec(instance)
