"""The one way in which a workspace asks work of another, whether by a tool, the API, A2A or MCP."""

from collections.abc import Mapping
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import Q

from delegations import ledger
from delegations.models import Delegation
from delegations.models.delegation import DelegationQuerySet
from molecule_runtime.text import clean
from workspaces.errors import Conflict, Forbidden, NotFound, Refused, TooMany
from workspaces.infrastructure import sql
from workspaces.state import tree

LONGEST_DEADLINE_S = 366 * 24 * 3600
WHO_MAY_TALK = "A workspace may talk only to its siblings, its ancestors and its descendants."

_ANCESTORS = """
WITH RECURSIVE line AS (
    SELECT parent_id, source_id, target_id, depth, options FROM delegations_delegation WHERE id = %(id)s
    UNION ALL
    SELECT d.parent_id, d.source_id, d.target_id, d.depth, d.options
    FROM delegations_delegation d JOIN line ON d.id = line.parent_id
)
SELECT source_id, target_id, w.name, options #>> '{focus,skill}' AS skill
FROM line JOIN workspaces_workspace w ON w.id = target_id ORDER BY depth
"""


def delegate(
    source_id: UUID | None, target_id: UUID, task: str, *, parent_id: UUID | None = None, **terms: Any
) -> tuple[Delegation, bool]:
    """Submit work to the ledger, after the checks that an agent's request needs. A source of None is a person.

    `parent_id` is the delegation that the source is working on. The child joins its tree, and unless `terms` say
    otherwise takes its priority and the rest of its time.
    """
    if source_id and not task.strip():
        raise Refused("The task is empty.")
    if source_id and not tree.may_talk(source_id, target_id):
        raise Forbidden(WHO_MAY_TALK)
    if parent_id is None:
        return ledger.submit(target_id, task, source_id=source_id, **terms)
    with transaction.atomic():
        parent = Delegation.objects.locked().defer("task", "result").filter(pk=parent_id, target=source_id).first()
        if parent is None:
            raise NotFound(f"parent_id: {parent_id} is not a delegation that was given to the caller.")
        if repeated := _find_repeat(source_id, target_id, terms):
            return repeated, False
        options = terms.get("options") or {}
        if parent.options.get("dry_run"):
            raise Conflict("A dry run may have no effects, so it cannot delegate.")
        if "budget" in options:
            raise Refused("budget: A child shares the budget of its tree, and cannot have one of its own.")
        _refuse_a_cycle(parent, target_id, options.get("focus", {}).get("skill"))
        _refuse_a_full_tree(parent.root_id or parent.id)
        terms = {"priority": parent.priority, "deadline_seconds": parent.time_allowed.total_seconds(), **terms}
        return ledger.submit(target_id, task, source_id=source_id, parent_id=parent_id, **terms)


def visible_to(workspace_id: UUID | None) -> DelegationQuerySet:
    """Return what a workspace was given, and what it asked of those that it may still talk to. None is the admin."""
    if workspace_id is None:
        return Delegation.objects.all()
    asked = Q(source=workspace_id, target__in=tree.in_reach(workspace_id))
    return Delegation.objects.filter(Q(target=workspace_id) | asked)


def is_same_work(delegation: Delegation, task: str, context_id: str, options: Mapping[str, Any]) -> bool:
    """Say whether a request that repeats this delegation's idempotency key also asks for the same thing."""

    def work(task: str, context_id: str, options: Mapping[str, Any]) -> object:
        files = [file["id"] for file in options.get("files", [])]
        return clean(task), clean(context_id), options.get("dry_run"), files

    return work(delegation.task, delegation.context_id, delegation.options) == work(task, context_id, options)


def parse_delegation_id(value: Any, field: str) -> UUID | None:
    """Read an optional id from free JSON, where no serializer has checked it."""
    try:
        return UUID(str(value)) if value else None
    except ValueError:
        raise Refused(f"{field} must be the id of a delegation.") from None


def _find_repeat(source_id: UUID | None, target_id: UUID, terms: Mapping[str, Any]) -> Delegation | None:
    """Find the same request, if it was accepted before. It is not checked again: it may be what filled the tree."""
    same = Delegation.objects.filter(source=source_id, target=target_id)
    if key := terms.get("idempotency_key"):
        return same.filter(idempotency_key=key).first()
    return same.filter(pk=terms["delegation_id"]).first() if terms.get("delegation_id") else None


def _refuse_a_cycle(parent: Delegation, target_id: UUID, skill: str | None) -> None:
    ancestors = sql.execute(_ANCESTORS, {"id": parent.id})
    if skill and target_id == parent.target_id:
        if any(row.target_id == target_id and row.skill == skill for row in ancestors):
            raise Conflict(f"That would be a cycle: this task is already part of a run of the skill {skill}.")
    elif any(target_id in (row.source_id, row.target_id) for row in ancestors):
        path = " -> ".join(dict.fromkeys(row.name for row in ancestors))
        raise Conflict(
            f"That would be a cycle: this task came by way of that workspace ({path}). "
            "Do it yourself, ask another, or say in your answer what is missing."
        )


def _refuse_a_full_tree(root_id: UUID) -> None:
    # Its branches grow side by side, and the root's own lock would have to be taken out of order.
    sql.execute("SELECT pg_advisory_xact_lock(hashtextextended(%(tree)s, 0))", {"tree": f"delegations {root_id}"})
    if Delegation.objects.filter(root_id=root_id).count() >= settings.MAX_TREE_DELEGATIONS:
        raise TooMany(
            f"This task and those it belongs to have made {settings.MAX_TREE_DELEGATIONS} delegations, which is the "
            "limit that they share. Answer with what you have."
        )
