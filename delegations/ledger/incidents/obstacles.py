"""Says what open work waits for, when that is more than a free slot."""

from collections.abc import Sequence
from typing import NamedTuple
from uuid import UUID

from delegations.models import Delegation, Status, Wait
from workspaces.infrastructure import sql

MOST_LISTED = 100
HIDDEN_ERROR = "a fault that other work has met. The operator can see it."

_FACTS = """
SELECT w.problems ->> 0 AS problems, stuck.error AS stuck_on, stuck.source_id, (
    SELECT h.detail FROM delegations_hold h JOIN delegations_incident i ON i.id = h.incident_id
    WHERE h.workspace_id = w.id AND NOT i.mendable LIMIT 1
) AS passing
FROM (SELECT %(id)s::uuid AS id) asked LEFT JOIN workspaces_workspace w USING (id) LEFT JOIN LATERAL (
    SELECT d.error, d.source_id
    FROM delegations_delegation d JOIN delegations_hold h ON h.incident_id = d.incident_id AND h.workspace_id = w.id
    WHERE d.target_id = w.id AND d.incident_id IS NOT NULL AND d.status = 'stuck' AND NOT h.partial LIMIT 1
) stuck ON true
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
            return _of_queued(delegation, delegation.source_id)
        case Status.WAITING:
            return _of_awaited(delegation, delegation.source_id)
    return Obstacle()


def _of_stuck(delegation: Delegation) -> Obstacle:
    later = Delegation.objects.in_conversation_of(delegation).filter(finished_at=None, turns=0).order_by("queued_at")
    said = ["It goes on by itself once its error is mended."] if delegation.incident_id else []
    if delegation.outdated:
        said.append("It began on a version that is no longer live; a retry moves it to the live one.")
    if behind := list(later.values_list("id", flat=True)[:MOST_LISTED]):
        named = ", ".join(map(str, behind[:5])) + (" and more" if behind[5:] else "")
        said.append(f"Later messages of its conversation wait behind it: {named}.")
    return Obstacle(" ".join(said), bool(delegation.incident_id), behind)


def _of_queued(delegation: Delegation, asker_id: UUID | None) -> Obstacle:
    facts = sql.execute(_FACTS, {"id": delegation.target_id})[0]
    if facts.stuck_on or facts.problems:
        cause = facts.problems or _visible_error(facts.stuck_on, facts.source_id, asker_id)
        return Obstacle(f"It waits until this is mended: {cause}", bool(facts.stuck_on))
    if facts.passing:
        said = f": {facts.passing}" if asker_id is None else "."
        return Obstacle(f"It waits for an outage to pass, and goes on by itself{said}")
    if delegation.context_id and not delegation.turns:
        halted = Delegation.objects.in_conversation_of(delegation).filter(finished_at=None, turns__gt=0)
        if ahead := halted.filter(status__in=[Status.STUCK, Status.WAITING]).defer("task", "result").first():
            behind = f"It waits behind the message {ahead.id} of its conversation, which is {ahead.status}."
            further = _of_awaited(ahead, asker_id)
            return Obstacle(f"{behind} {further.warning}".strip(), further.held)
    return Obstacle()


def _of_awaited(delegation: Delegation, asker_id: UUID | None) -> Obstacle:
    """The fault that holds this row, or the children that it waits for, or theirs."""
    level = [delegation] if Delegation.objects.held().exists() else []
    while level:
        for row in level:
            if row.status == Status.STUCK and row.incident_id:
                cause = _visible_error(row.error, row.source_id, asker_id)
                return Obstacle(f"It waits until this is mended: {cause}", True)
            if row.status == Status.QUEUED and not row.context_id and (found := _of_queued(row, asker_id)).held:
                return found
        waiting = [row.id for row in level if row.status == Status.WAITING]
        awaited = Wait.objects.filter(delegation__in=waiting, kind=Wait.Kind.CHILD).values("subject")
        level = list(Delegation.objects.filter(pk__in=awaited).defer("task", "result")[:MOST_LISTED])
    return Obstacle()


def _visible_error(error: str, source_id: UUID | None, asker_id: UUID | None) -> str:
    """The error as the asker may see it. It may quote its task, so an agent sees only those of its own requests."""
    return error if asker_id in (None, source_id) else HIDDEN_ERROR
