"""The tree of workspaces, with what each is doing. A large one is shown a piece at a time."""

from collections import defaultdict
from dataclasses import dataclass, field
from uuid import UUID

from django.db.models import Count
from django.db.models.functions import Left

from delegations.models import Delegation, Status
from delegations.models.delegation import RUNNING
from molecule.monitoring.queries import PREVIEW
from workspaces.models import Workspace

ROOTS_A_PAGE = 50  # on a page
MOST_WORKSPACES = 200  # workspaces in all
MOST_CHILDREN = 25  # children of one


@dataclass
class Node:
    workspace: Workspace
    children: list["Node"] = field(default_factory=list)
    hidden: int = 0  # children that are not shown
    running: list[Delegation] = field(default_factory=list)
    queued: int = 0
    waiting: int = 0
    stuck: int = 0


def build_tree(tops: list[UUID]) -> list[Node]:
    """Return a node for each of these workspaces, with as many of their descendants as fit, level by level."""
    below: dict[UUID | None, list[UUID]] = defaultdict(list)
    children = Workspace.objects.live().exclude(parent=None).order_by("created_at")
    for child_id, parent_id in children.values_list("id", "parent_id"):
        below[parent_id].append(child_id)
    shown = list(tops)
    for parent_id in shown:  # it grows as it is walked
        shown += below[parent_id][: min(MOST_CHILDREN, MOST_WORKSPACES - len(shown))]

    nodes = {row.id: Node(row) for row in Workspace.objects.filter(pk__in=shown).defer("spec", "agent_card")}
    for workspace_id, node in nodes.items():
        node.children = [nodes[child] for child in below[workspace_id] if child in nodes]
        node.hidden = len(below[workspace_id]) - len(node.children)
    work = Delegation.objects.open().filter(target__in=list(nodes))
    running = work.filter(status__in=RUNNING).only("target").annotate(task_preview=Left("task", PREVIEW))
    for row in running.order_by("started_at"):
        nodes[row.target_id].running.append(row)
    at_rest = work.filter(status__in=[Status.QUEUED, Status.WAITING, Status.STUCK])
    for workspace_id, status, count in at_rest.values_list("target", "status").annotate(Count("id")):
        setattr(nodes[workspace_id], status, count)
    return [nodes[top] for top in tops if top in nodes]
