"""Says what open work waits for, when that is more than a free slot."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from uuid import UUID

from delegations.models import Delegation, Status, Wait
from workspaces import sql

MOST_LISTED = 100

_FACTS = """
SELECT w.problems ->> 0 AS problems, (
    SELECT error FROM delegations_delegation
    WHERE target_id = w.id AND incident_id IS NOT NULL AND status || '' = 'stuck' LIMIT 1
) AS stuck_on, (
    SELECT h.detail FROM delegations_hold h JOIN delegations_incident i ON i.id = h.incident_id
    WHERE h.workspace_id = w.id AND NOT i.mendable LIMIT 1
) AS passing
FROM (SELECT %(id)s::uuid AS id) asked LEFT JOIN workspaces_workspace w USING (id)
"""


class Obstacle(NamedTuple):
    warning: str = ""
    held: bool = False  # nothing will move until a person has mended something; then all goes on by itself
    behind: Sequence[UUID] = ()  # the messages of its conversation that cannot start while it is stuck


def obstacle_of(delegation: Delegation) -> Obstacle:
    match delegation.status:
        case Status.STUCK:
            return _of_stuck(delegation)
        case Status.QUEUED:
            return _of_queued(delegation)
        case Status.WAITING:
            return _of_descendants(delegation)
    return Obstacle()


def _of_stuck(delegation: Delegation) -> Obstacle:
    later = Delegation.objects.in_conversation_of(delegation).filter(finished_at=None, turns=0).order_by("queued_at")
    said = ["It goes on by itself once its error is mended."] if delegation.incident_id else []
    if behind := list(later.values_list("id", flat=True)[:MOST_LISTED]):
        named = ", ".join(map(str, behind[:5])) + (" and more" if behind[5:] else "")
        said.append(f"Later messages of its conversation wait behind it: {named}.")
    return Obstacle(" ".join(said), bool(delegation.incident_id), behind)


def _of_queued(delegation: Delegation) -> Obstacle:
    facts = _facts(delegation)
    if cause := facts.stuck_on or facts.problems:
        return Obstacle(f"It waits until this is mended: {cause}", bool(facts.stuck_on))
    if facts.passing:
        return Obstacle(f"It waits for a fault to pass, and goes on by itself: {facts.passing}")
    if delegation.context_id and not delegation.turns:
        halted = Delegation.objects.in_conversation_of(delegation).filter(finished_at=None, turns__gt=0)
        if ahead := halted.filter(status__in=[Status.STUCK, Status.WAITING]).only("status").first():
            return Obstacle(f"It waits behind the message {ahead.id} of its conversation, which is {ahead.status}.")
    return Obstacle()


def _of_descendants(delegation: Delegation) -> Obstacle:
    if not Delegation.objects.held().exists():
        return Obstacle()
    level = [delegation.id]
    while level:
        awaited = Wait.objects.filter(delegation__in=level, kind=Wait.Kind.CHILD).values("subject")
        children = list(Delegation.objects.filter(pk__in=awaited).defer("task", "result")[:MOST_LISTED])
        for child in children:
            if child.incident_id or (child.status == Status.QUEUED and _of_queued(child).held):
                cause = child.error or _facts(child).stuck_on
                return Obstacle(f"It waits for the task {child.id}, which waits until this is mended: {cause}", True)
        level = [child.id for child in children if child.status == Status.WAITING]
    return Obstacle()


def _facts(delegation: Delegation) -> Any:
    return sql.execute(_FACTS, {"id": delegation.target_id})[0]
