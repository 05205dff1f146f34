"""The work that a workspace's spec gives it: `initial_prompt` once, and `idle_prompt` whenever it has been idle."""

from datetime import datetime, timedelta
from uuid import UUID

from django.db import transaction
from django.db.models import Max, QuerySet
from django.db.models.functions import Least, Now

from delegations import ledger
from delegations.models import Origin
from scheduler import clock
from scheduler.models import Prompt
from workspaces.infrastructure.periodic import Tally, each
from workspaces.models import Workspace

BATCH = 200
PRIORITY = {Prompt.Kind.INITIAL.value: 100, Prompt.Kind.IDLE.value: 0}
RETRY = timedelta(minutes=1)
LONGEST_INTERVAL_S = 100 * 365 * 86400  # a date holds no more than a few thousand years
RECENT_TURNS = 100


def follow_spec(workspace: Workspace) -> None:
    """Schedule the prompts of a spec that was just saved. One that was taken out is dropped when it comes due."""
    if workspace.spec.get("initial_prompt"):
        workspace.prompts.get_or_create(kind=Prompt.Kind.INITIAL, defaults={"due_at": Now()})
        transaction.on_commit(lambda: send_due(workspace.id), robust=True)  # ahead of any other work
    if workspace.spec.get("idle_prompt"):
        due = Now() + _interval(workspace)
        workspace.prompts.update_or_create(
            kind=Prompt.Kind.IDLE, defaults={"due_at": Least("due_at", due)}, create_defaults={"due_at": due}
        )


def send_due(workspace_id: UUID | None = None) -> Tally:
    due = _due().filter(workspace=workspace_id) if workspace_id else _due()
    return each(due.order_by("due_at").values_list("id", flat=True)[:BATCH], _send_or_postpone)


def _due() -> QuerySet[Prompt]:
    """Return the due prompts of workspaces that can work. One that lacks a secret would fail its initial prompt."""
    able = (Workspace.Status.ONLINE, Workspace.Status.DEGRADED)
    return Prompt.objects.filter(due_at__lte=Now(), workspace__status__in=able)


def _send_or_postpone(prompt_id: int) -> bool:
    try:
        return _send(prompt_id)
    except Exception:
        _due().filter(pk=prompt_id).update(due_at=Now() + RETRY)
        raise


@transaction.atomic
def _send(prompt_id: int) -> bool:
    # With its workspace, so that the spec cannot change between being read and being acted on.
    claim = _due().filter(pk=prompt_id).select_related("workspace").select_for_update(no_key=True, skip_locked=True)
    if not (prompt := claim.first()):
        return False
    workspace, now = prompt.workspace, clock.now()
    if not (text := workspace.spec.get(f"{prompt.kind}_prompt")):
        prompt.delete()
        return False
    if prompt.kind == Prompt.Kind.INITIAL:
        prompt.due_at, ready = None, True
    else:
        idle_enough_at = _last_busy(prompt, now) + _interval(workspace)
        ready = idle_enough_at <= now
        prompt.due_at = now + _interval(workspace) if ready else idle_enough_at
    if ready:
        prompt.delegation, _ = ledger.submit(workspace.id, text, origin=Origin.SCHEDULE, priority=PRIORITY[prompt.kind])
    prompt.save()
    return ready


def _last_busy(prompt: Prompt, now: datetime) -> datetime:
    workspace = prompt.workspace
    # An idle prompt that got stuck counts as well, or stuck ones would pile up.
    if (prompt.delegation and not prompt.delegation.final) or workspace.delegations.in_flight().exists():
        return now
    recent = workspace.turns.order_by("-started_at")[:RECENT_TURNS]
    return recent.aggregate(ended=Max("ended_at"))["ended"] or workspace.created_at


def _interval(workspace: Workspace) -> timedelta:
    return timedelta(seconds=min(workspace.spec["idle_interval_seconds"], LONGEST_INTERVAL_S))
