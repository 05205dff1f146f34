"""Accepts work into the ledger, and puts stuck work back into its queue."""

import functools
import uuid
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import F
from django.db.models.functions import Greatest, Least, Now

from delegations.ledger import status, wakeups
from delegations.models import Attachment, Delegation, Origin, Status
from delegations.models.delegation import DelegationQuerySet
from molecule_runtime.text import Masker, clean, preview
from workspaces.errors import Conflict, NotFound, Refused, TooMany
from workspaces.infrastructure import sql
from workspaces.setup import secrets

DEFAULT_DEADLINE_S = 6 * 3600
DEFAULT_PRIORITY = 50
LONGEST_KEY = 255
EXCUSED = Greatest("excused_until", Now()) - Now()  # the part of a deadline that `waits` may yet take back

_TARGET = """
SELECT w.name, w.revision, coalesce(nullif(w.queue, ''), w.runtime) AS runtime,
    w.capabilities -> 'dry_run' = 'true' AS runs_dry, (
    SELECT count(*) FROM (
        SELECT FROM delegations_delegation WHERE target_id = w.id AND status = 'queued'
        ORDER BY rank DESC, queued_at LIMIT %(most)s
    ) queued
) AS queued, EXISTS (
    SELECT FROM delegations_active_workspace
    WHERE id = w.id AND '' <> ALL(held_on) AND cardinality(busy_slots) < max_concurrent_tasks
) AS has_room
FROM workspaces_workspace w WHERE w.id = %(id)s AND w.status <> 'removed'
"""


def submit(
    target_id: UUID,
    task: str,
    *,
    source_id: UUID | None = None,
    origin: Origin | None = None,
    parent_id: UUID | None = None,
    context_id: str = "",
    idempotency_key: str = "",
    deadline_seconds: float = DEFAULT_DEADLINE_S,
    priority: int = DEFAULT_PRIORITY,
    options: Mapping[str, Any] | None = None,
    delegation_id: UUID | None = None,
    retry_of_id: UUID | None = None,
) -> tuple[Delegation, bool]:
    """Accept work, and say whether it is new. A key is scoped to its source and target, and lasts as long as its row.

    Whether the source may ask this of the target is the caller's to check.
    """
    if max(len(context_id), len(idempotency_key)) > LONGEST_KEY:
        raise Refused(f"context_id and idempotency_key may have at most {LONGEST_KEY} characters.")
    fields: dict[str, Any] = {
        "id": delegation_id or uuid.uuid4(),
        "target_id": target_id,
        "source_id": source_id,
        "origin": (origin or (Origin.AGENT if source_id else Origin.PERSON)).value,
        "retry_of_id": retry_of_id,
        "priority": priority,
        "time_allowed": timedelta(seconds=deadline_seconds),
        **clean({"task": task, "context_id": context_id, "idempotency_key": idempotency_key}),
        "options": clean(dict(options or {})),
    }
    targets = sql.execute(_TARGET, {"id": target_id, "most": settings.MAX_QUEUED})
    if not targets:
        raise NotFound(f"There is no workspace {target_id}.")
    if fields["options"].get("dry_run") and targets[0].runtime == "external" and not targets[0].runs_dry:
        raise Refused(f"dry_run: {targets[0].name} is an external agent, so nothing here could hold its tools back.")
    if targets[0].queued >= settings.MAX_QUEUED:
        if earlier := _earlier(fields):
            return earlier, False
        raise TooMany(f"{targets[0].name} already has {settings.MAX_QUEUED} delegations queued; try again later.")

    task_preview = preview(_masker(target_id, targets[0].revision)(task))
    reason = f"a retry of {retry_of_id}" if retry_of_id else f"asked by {'an' if source_id else 'a'} {fields['origin']}"
    files = fields["options"].get("files")
    with transaction.atomic() if parent_id or files else nullcontext():
        delegation = status.create(fields | _place_under(parent_id), reason, task_preview)
        if delegation and files:
            _attach_inputs(delegation.id, files)
    if delegation:
        if targets[0].has_room and not targets[0].queued:  # no need to look again: at worst the message is a spare
            transaction.on_commit(lambda: wakeups.publish(target_id, targets[0].runtime), robust=True)
        else:
            wakeups.wake_on_commit(target_id, delegation.id)
        return delegation, True
    if earlier := _earlier(fields):
        return earlier, False
    raise Conflict(f"The id {fields['id']} belongs to another delegation.")


def _attach_inputs(delegation_id: UUID, refs: Iterable[dict[str, Any]]) -> None:
    inputs = (Attachment(delegation_id=delegation_id, file_id=r["id"], key=r["id"], kind="input") for r in refs)
    Attachment.objects.bulk_create(inputs, ignore_conflicts=True)


@transaction.atomic
def requeue(delegation_id: UUID, reason: str) -> bool:
    """Have a stuck row go on from its checkpoint, with its time allowed anew. False if it is not stuck."""
    if not status.move(delegation_id, Status.QUEUED, reason, expected=[Status.STUCK]):
        return False
    deadline: Any = Now() + F("time_allowed")
    if parent := _as_parents(Delegation.objects.in_flight()).filter(children=delegation_id).first():
        deadline = Least(deadline, parent.sure_deadline)
    deadline += EXCUSED
    Delegation.objects.filter(pk=delegation_id).update(deadline=deadline, fruitless_turns=0, last_heartbeat=None)
    return True


def _place_under(parent_id: UUID | None) -> dict[str, Any]:
    if parent_id is None:
        return {"parent_id": None, "root_id": None, "depth": 0, "latest_deadline": None}
    # Locked, so that a cancel either sees this child or is seen by it.
    parent = _as_parents(Delegation.objects.locked()).find(parent_id)
    if parent.final:
        raise Conflict(f"The delegation {parent_id} is {parent.status}, so it can have no more children.")
    if parent.depth >= settings.MAX_DELEGATION_DEPTH:
        raise Refused(f"Delegations may be nested at most {settings.MAX_DELEGATION_DEPTH} deep.")
    place = {"parent_id": parent.id, "root_id": parent.root_id or parent.id, "depth": parent.depth + 1}
    return place | {"latest_deadline": parent.sure_deadline}


def _as_parents(rows: DelegationQuerySet) -> Any:
    """Add `sure_deadline`: the deadline that each would have if every person answered now."""
    return rows.only("status", "root_id", "depth").annotate(sure_deadline=F("deadline") - EXCUSED)


def _earlier(fields: Mapping[str, Any]) -> Delegation | None:
    same = Delegation.objects.filter(target=fields["target_id"], source=fields["source_id"])
    if fields["retry_of_id"]:
        return same.filter(retry_of=fields["retry_of_id"]).first()
    if fields["idempotency_key"]:
        return same.filter(idempotency_key=fields["idempotency_key"]).first()
    return same.filter(pk=fields["id"]).first()


@functools.lru_cache(maxsize=4096)
def _masker(workspace_id: UUID, revision: int) -> Masker:
    return secrets.masker(workspace_id)
