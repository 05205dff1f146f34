"""Where workspaces stand in the tree, and who may therefore talk to whom. Removed workspaces are not part of it."""

from uuid import UUID

from django.conf import settings
from django.db.models import Q
from django.db.models.expressions import RawSQL

from workspaces.errors import Refused
from workspaces.infrastructure import sql
from workspaces.models import Workspace
from workspaces.models.workspace import WorkspaceQuerySet
from workspaces.state import events

_ANCESTORS = """
WITH RECURSIVE up AS (
    SELECT parent_id AS id, 1 AS distance FROM workspaces_workspace WHERE id = %(id)s
    UNION ALL
    SELECT w.parent_id, distance + 1 FROM workspaces_workspace w JOIN up USING (id)
) CYCLE id SET looped USING path
SELECT id FROM up WHERE id IS NOT NULL AND NOT looped ORDER BY distance
"""

_DESCENDANTS = """
WITH RECURSIVE down AS (
    SELECT id, status, 1 AS distance FROM workspaces_workspace WHERE parent_id = %(id)s
    UNION ALL
    SELECT w.id, w.status, distance + 1 FROM workspaces_workspace w JOIN down ON w.parent_id = down.id
) CYCLE id SET looped USING path
SELECT id, distance FROM down WHERE (%(removed)s OR status <> 'removed') AND NOT looped ORDER BY distance, id
"""

_IN_REACH = """
WITH RECURSIVE own AS (
    SELECT id, parent_id FROM workspaces_workspace WHERE id = %s
), up AS (
    SELECT * FROM own UNION SELECT w.id, w.parent_id FROM workspaces_workspace w JOIN up ON w.id = up.parent_id
), down AS (
    SELECT id FROM own UNION SELECT w.id FROM workspaces_workspace w JOIN down ON w.parent_id = down.id
)
SELECT id FROM up UNION SELECT id FROM down UNION SELECT w.id FROM workspaces_workspace w JOIN own USING (parent_id)
"""


def lock() -> None:
    """Keep the tree's shape still until this transaction ends. Take it before any row's lock.

    Two moves that are each sound can make a cycle together, and they need not share a row.
    """
    sql.execute("SELECT pg_advisory_xact_lock(hashtextextended('workspaces.tree', 0))")


def ancestors(workspace_id: UUID) -> list[UUID]:
    """Return the ids from its parent up to the root."""
    return [row.id for row in sql.execute(_ANCESTORS, {"id": workspace_id})]


def descendants(workspace_id: UUID, *, removed: bool = False) -> list[UUID]:
    """Return the ids below it, level by level, the children first."""
    return [row.id for row in sql.execute(_DESCENDANTS, {"id": workspace_id, "removed": removed})]


def may_talk(a: UUID, b: UUID) -> bool:
    """Say whether two are the same, siblings, or ancestor and descendant. Roots are not siblings."""
    parents = dict(Workspace.objects.live().filter(pk__in=[a, b]).values_list("id", "parent_id"))
    if a not in parents or b not in parents:
        return False
    if a == b or a == parents[b] or b == parents[a] or (parents[a] is not None and parents[a] == parents[b]):
        return True
    return a in ancestors(b) or b in ancestors(a)


def in_reach(workspace_id: UUID) -> RawSQL:
    """Return the rule of `may_talk` as a subquery of ids, in which removed workspaces keep their place."""
    return RawSQL(_IN_REACH, [workspace_id])


def reachable(workspace: Workspace, *, removed: bool = False) -> WorkspaceQuerySet:
    """Return all that `workspace` may talk to and be shown, itself included."""
    line = [workspace.id, *ancestors(workspace.id), *descendants(workspace.id, removed=removed)]
    rows = Workspace.objects.all() if removed else Workspace.objects.live()
    return rows.announced().filter(Q(pk__in=line) | _siblings(workspace))


def peers(workspace: Workspace) -> WorkspaceQuerySet:
    """Return its parent, siblings and children."""
    near = Q(pk=workspace.parent_id) | Q(parent=workspace) | _siblings(workspace)
    return Workspace.objects.live().announced().filter(near).exclude(pk=workspace.pk).order_by("created_at", "id")


def check_room(parent_id: UUID, height: int = 1) -> Workspace:
    """Return the parent, if `height` more levels fit under it. The caller holds the tree's lock."""
    parent = Workspace.objects.live().filter(pk=parent_id).first()
    if parent is None:
        raise Refused(f"parent_id: there is no workspace {parent_id}.")
    if len(ancestors(parent_id)) + 1 + height > settings.MAX_TREE_DEPTH:
        raise Refused(f"parent_id: the tree would be more than {settings.MAX_TREE_DEPTH} levels deep.")
    return parent


def move(workspace: Workspace, parent_id: UUID | None) -> None:
    """Give it another parent, or none. The caller holds the tree's lock."""
    if parent_id == workspace.parent_id:
        return
    if parent_id is not None:
        below = sql.execute(_DESCENDANTS, {"id": workspace.id, "removed": False})
        if parent_id in {workspace.id, *(row.id for row in below)}:
            raise Refused(f"Moving {workspace.name} under itself or one of its descendants would make a cycle.")
        check_room(parent_id, height=1 + max((row.distance for row in below), default=0))
    workspace.parent_id = parent_id
    workspace.save(update_fields=["parent"])
    events.record("AGENT_MOVED", workspace.id)


def _siblings(workspace: Workspace) -> Q:
    return Q(parent=workspace.parent_id) if workspace.parent_id else Q(pk=workspace.pk)
