"""What a workspace knows of those around it."""

import functools
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self
from uuid import UUID

from django.db.models import Q

from delegations.features.teams.delegating import WHO_MAY_TALK
from molecule_runtime.spec import PaletteEntry
from molecule_runtime.text import preview
from workspaces.errors import NotFound, Refused
from workspaces.infrastructure import sql
from workspaces.models import Workspace
from workspaces.setup import configuration, versions
from workspaces.state import tree

MOST_NAMED = 30
MOST_SKILLS = 20
LONGEST_ROLE = 5000  # of what a teammate's model is shown; a workspace may rewrite its own

_POSITION = """
SELECT revision, parent_id IS NOT NULL AS has_parent, EXISTS (
    SELECT FROM workspaces_workspace c WHERE c.parent_id = w.id AND c.status <> 'removed'
        AND (c.registration_open_until IS NULL OR c.registration_open_until <= statement_timestamp())
) AS has_members
FROM workspaces_workspace w WHERE id = %(id)s AND status <> 'removed'
"""


@dataclass(frozen=True)
class TeamPosition:
    """All that decides which tools a workspace gets. Every turn asks, so it is one small statement."""

    has_peers: bool
    coordinates: bool
    palette: list[PaletteEntry]

    @classmethod
    def of(cls, workspace_id: UUID, version: str | None = None) -> Self:
        for row in sql.execute(_POSITION, {"id": workspace_id}):
            coordinator, palette = _configured(workspace_id, row.revision, version)
            return cls(row.has_parent or row.has_members, row.has_members and coordinator, palette)
        raise NotFound(f"There is no workspace {workspace_id}.")


@functools.lru_cache(maxsize=1024)
def _configured(workspace_id: UUID, revision: int, version: str | None) -> tuple[bool, list[PaletteEntry]]:
    spec = versions.spec_on(Workspace.objects.find(workspace_id), version)
    about = {skill.id: skill.description for skill in spec.skills}
    return spec.coordinator, [
        entry.model_copy(update={"description": entry.description or about.get(entry.skill, "")})
        for entry in spec.palette
    ]


def find(workspace_id: UUID, wanted: str) -> UUID:
    """Find another workspace that it may talk to, by id or by name. Of several of one name, its member is meant."""
    workspace, wanted = Workspace.objects.find(workspace_id), wanted.strip()
    named = Q(name__iexact=wanted)
    with suppress(ValueError):
        named |= Q(pk=UUID(wanted))
    found = list(tree.reachable(workspace).filter(named).only("parent", "role").order_by("created_at"))
    others = [other for other in found if other != workspace]
    others = [other for other in others if other.parent_id == workspace_id] or others
    if len(others) == 1:
        return others[0].id
    if others:
        choices = "; ".join(f"{other.id} ({preview(other.role) or 'no role'})" for other in others[:MOST_NAMED])
        raise Refused(f"Several workspaces are named {preview(wanted)}. Give the id of one: {choices}.")
    if found:
        raise Refused("A workspace cannot delegate to itself.")
    names = ", ".join(tree.peers(workspace).values_list("name", flat=True)[:MOST_NAMED]) or "none"
    raise NotFound(f"There is no workspace {preview(wanted)} in your reach. {WHO_MAY_TALK} Your peers are: {names}.")


def describe(peer: Workspace, seen_from: Workspace) -> dict[str, Any]:
    relation = "member" if peer.parent_id == seen_from.id else "parent" if peer.id == seen_from.parent_id else "sibling"
    said = {"id": str(peer.id), "name": peer.name, "relation": relation, "status": peer.status}
    return said | {"role": preview(peer.role, LONGEST_ROLE), "skills": skills(peer)}


def skills(workspace: Workspace) -> list[str]:
    """List the skills on its card, which for an external agent is any JSON that it chose to send."""
    card = configuration.card(workspace, "")
    listed = card.get("skills") if isinstance(card, dict) else None
    lines = [_line(skill) for skill in listed[:MOST_SKILLS]] if isinstance(listed, list) else []
    return list(filter(None, lines))


def _line(skill: Any) -> str:
    parts = [skill.get("name") or skill.get("id"), skill.get("description")] if isinstance(skill, dict) else [skill]
    return preview(" ".join(": ".join(part for part in parts if part and isinstance(part, str)).split()))
