"""The one writer of a delegation's status. Each statement has the expected status in its WHERE and leaves an event.

They are written by hand because they are the hot path: each is one round trip.
"""

import json
from collections.abc import Collection, Mapping
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction

from delegations import signals
from delegations.models import Delegation, Outcome, Status
from delegations.models.delegation import FINAL, RUNNING
from molecule_runtime.text import clean, preview
from workspaces import sql

MOVES: dict[Status, set[Status]] = {
    Status.QUEUED: {*RUNNING, Status.FAILED, Status.CANCELLED},
    Status.DISPATCHED: {Status.QUEUED, Status.IN_PROGRESS, Status.WAITING, Status.STUCK, *FINAL},
    Status.IN_PROGRESS: {Status.QUEUED, Status.WAITING, Status.STUCK, *FINAL},
    Status.WAITING: {Status.QUEUED, Status.FAILED, Status.CANCELLED},
    Status.STUCK: {Status.QUEUED, *FINAL},
}
EVENTS = {Status.COMPLETED: "DELEGATION_COMPLETE", Status.FAILED: "DELEGATION_FAILED"}
LONGEST_ERROR = 4000

# For a row that is named by its id. Given the bare column, a plan made while the table was small reads the index of
# statuses in place of the primary key, and so the whole backlog.
STATUS = "status || ''"

# What receivers of `moved` and a turn look at. Any other field costs them a query.
_LIGHT = """
d.id, d.target_id, d.source_id, d.parent_id, d.root_id, d.origin, d.options, d.status, d.outcome, d.error, d.turns,
d.external, d.excused_until
"""
_FOR_A_TURN = f"""
{_LIGHT}, d.task, d.context_id, d.checkpoint, d.fruitless_turns, d.deadline, d.started_at, d.last_heartbeat
"""


def event_from(rows: str, name: str, reason: str = "%(reason)s") -> str:
    """SQL that records an event for each of `rows`, with the parameter `payload` added to what all such events say."""
    return f"""
    INSERT INTO workspaces_event (name, workspace_id, delegation_id, reason, payload)
    SELECT {name}, target_id, id, {reason}, %(payload)s::jsonb
        || jsonb_build_object('delegation_id', id, 'source_id', source_id, 'target_id', target_id, 'status', status)
    FROM {rows}
    """


_CREATE = f"""
WITH created AS (
    INSERT INTO delegations_delegation (
        id, target_id, source_id, origin, parent_id, root_id, depth, retry_of_id, task, context_id, idempotency_key,
        options, priority, rank, status, time_allowed, deadline
    ) VALUES (
        %(id)s, %(target_id)s, %(source_id)s, %(origin)s, %(parent_id)s, %(root_id)s, %(depth)s, %(retry_of_id)s,
        %(task)s, %(context_id)s, %(idempotency_key)s, %(options)s::jsonb, %(priority)s, %(priority)s, 'queued',
        %(time_allowed)s, least(statement_timestamp() + %(time_allowed)s, %(latest_deadline)s::timestamptz)
    )
    ON CONFLICT DO NOTHING
    RETURNING *
), event AS ({event_from("created", "'DELEGATION_SENT'")})
SELECT * FROM created
"""

# The rows of workspace `w` that could start now, best first. A row whose last turn is still stopping is passed over.
READY = """
SELECT d.id, d.turns, d.checkpoint, d.queued_at FROM delegations_delegation d
WHERE d.target_id = w.id AND d.status = 'queued' AND d.deadline > statement_timestamp()
    AND (d.not_before IS NULL OR d.not_before <= statement_timestamp())
    AND (d.turns = 0 OR NOT EXISTS (
        SELECT FROM delegations_turn t WHERE t.delegation_id = d.id AND t.number = d.turns AND t.ended_at IS NULL
    ))
ORDER BY d.rank DESC, d.queued_at
"""
TAKES_WORK = """
w.status IN ('online', 'degraded', 'failed') AND (w.backoff_until IS NULL OR w.backoff_until <= statement_timestamp())
"""
BUSY_SLOTS = "ARRAY(SELECT t.slot FROM delegations_turn t WHERE t.workspace_id = w.id AND t.ended_at IS NULL)"

# Whether any budget could apply to the row `started` of workspace `w`. The steps of other work never ask.
BUDGETED = """
w.budget_limit IS NOT NULL
OR EXISTS (SELECT FROM delegations_budget b WHERE b.workspace_id = w.id OR b.caller_id = started.source_id)
OR started.options ? 'budget'
OR EXISTS (
    SELECT FROM delegations_delegation root WHERE root.id = started.root_id AND (root.options ? 'budget' OR EXISTS (
        SELECT FROM delegations_budget b
        WHERE b.period = 'tree' AND (b.workspace_id = root.target_id OR b.caller_id = root.source_id)
    ))
)
"""

# Rivals wait for the best row and do not skip it, or the second-best could win the only slot.
# The unique index on (workspace, slot) is what holds the limit: the loser inserts nothing, and tries again.
_START = f"""
WITH w AS MATERIALIZED (
    SELECT w.id, w.revision, w.status, w.budget_limit, w.max_concurrent_tasks, w.runtime = 'external' AS external,
        {BUSY_SLOTS} AS busy
    FROM workspaces_workspace w
    WHERE w.id = %(workspace_id)s AND {TAKES_WORK} AND w.runtime <> ALL(%(unserved)s::text[])
), best AS (
    SELECT ready.* FROM w, LATERAL ({READY} LIMIT 1 FOR NO KEY UPDATE OF d) ready
    WHERE cardinality(w.busy) < w.max_concurrent_tasks
), turn AS (
    INSERT INTO delegations_turn (delegation_id, number, workspace_id, slot, worker, lease_until, steps_before)
    SELECT best.id, best.turns + 1, w.id,
        (SELECT min(slot) FROM generate_series(0, cardinality(w.busy)) slot WHERE slot <> ALL(w.busy)),
        %(worker)s, statement_timestamp() + %(lease)s, coalesce((best.checkpoint ->> 'steps')::int, 0)
    FROM best, w
    ON CONFLICT DO NOTHING
    RETURNING id, delegation_id
), started AS (
    UPDATE delegations_delegation d SET status = CASE WHEN w.external THEN 'dispatched' ELSE 'in_progress' END,
        external = w.external, turns = turns + 1, rank = priority, not_before = NULL,
        started_at = coalesce(started_at, statement_timestamp()), last_heartbeat = statement_timestamp()
    FROM turn, w WHERE d.id = turn.delegation_id AND d.{STATUS} = 'queued'
    RETURNING {_FOR_A_TURN}, turn.id AS turn_id
), event AS ({event_from("started", "'DELEGATION_STATUS'", "'turn ' || turns || ' started on ' || %(worker)s")})
SELECT started.*, w.revision, w.status AS workspace_status, ({BUDGETED}) AS budgeted
FROM best CROSS JOIN w LEFT JOIN started ON true
"""

_MOVE = f"""
WITH moved AS (
    UPDATE delegations_delegation d SET status = %(to)s, outcome = %(outcome)s, result = %(result)s, error = %(error)s,
        finished_at = CASE WHEN %(final)s THEN statement_timestamp() END,
        checkpoint = CASE WHEN NOT %(final)s THEN checkpoint END,
        cancelling = %(cancelled)s
    WHERE id = %(id)s AND {STATUS} = ANY(%(expected)s::text[]) AND turns = coalesce(%(turn)s::int, turns)
    RETURNING {_LIGHT}
), ended AS (
    UPDATE delegations_turn t SET ended_at = statement_timestamp(), reason = %(ended)s, detail = %(detail)s
    FROM moved WHERE t.delegation_id = moved.id AND t.number = moved.turns AND t.ended_at IS NULL
        AND moved.status NOT IN ('dispatched', 'in_progress') AND (%(turn)s::int IS NOT NULL OR t.lease_until IS NULL)
), event AS ({event_from("moved", "%(event)s")})
SELECT * FROM moved
"""


def create(fields: Mapping[str, Any], reason: str, task_preview: str) -> Delegation | None:
    """None when its id, its idempotency key or the row that it retries is taken."""
    payload = json.dumps({"task_preview": task_preview})
    params = {**fields, "options": json.dumps(fields["options"], default=str), "reason": reason, "payload": payload}
    return next(map(Delegation.from_row, sql.execute(_CREATE, params)), None)


def start_next(workspace_id: UUID, worker: str, unserved: Collection[str] = ()) -> Any:
    """Open a turn on the workspace's best queued row. Returns that row and a few facts, or None if none can start."""
    lease = timedelta(seconds=settings.LEASE_S)
    params = {"workspace_id": workspace_id, "worker": worker, "unserved": list(unserved), "lease": lease}
    while rows := sql.execute(_START, {**params, "payload": "{}"}):
        if rows[0].id:
            return rows[0]
    return None


@transaction.atomic(savepoint=False)
def move(
    delegation_id: UUID,
    to: Status | Outcome,
    reason: str,
    *,
    expected: Collection[Status] = tuple(Status),
    result: str = "",
    turn: int | None = None,
    ended: str = "",
) -> Delegation | None:
    """Move a row to a status, or to the final one of an outcome. None means that a rival came first.

    With `turn`, only that turn may do it, and it ends for the reason `ended`. Without, a worker's turn stays open
    until its supervisor has stopped it.
    """
    outcome, status = (to.value, to.status) if isinstance(to, Outcome) else ("", to)
    reason, result = preview(clean(reason), LONGEST_ERROR), clean(result)
    error = reason if status in (Status.FAILED, Status.CANCELLED, Status.STUCK) else ""
    payload = {"outcome": outcome, "error": error, "response_preview": preview(result, 300), "cause": ended}
    params = {
        "id": delegation_id,
        "to": status.value,
        "expected": [s.value for s in expected if status in MOVES.get(s, ())],
        "final": status in FINAL,
        "cancelled": status is Status.CANCELLED,
        "outcome": outcome,
        "result": result,
        "error": error,
        "turn": turn,
        "ended": ended or outcome or status.value,
        "detail": "" if status is Status.COMPLETED else reason,
        "event": EVENTS.get(status, "DELEGATION_STATUS"),
        "reason": reason,
        "payload": json.dumps({key: value for key, value in payload.items() if value}),
    }
    if delegation := next(map(Delegation.from_row, sql.execute(_MOVE, params)), None):
        signals.moved.send(Delegation, delegation=delegation, reason=reason)
    return delegation
