"""The one writer of a delegation's status. Each statement has the expected status in its WHERE and leaves an event.

They are written by hand because they are the hot path: each is one round trip.
"""

import json
from collections.abc import Collection, Iterable, Mapping
from datetime import timedelta
from typing import Any, NamedTuple
from uuid import UUID

from django.conf import settings
from django.db import transaction

from delegations.ledger import signals
from delegations.models import Delegation, Outcome, Status
from delegations.models.delegation import FINAL, RUNNING
from molecule_runtime.text import clean, preview
from workspaces.infrastructure import sql

MOVES: dict[Status, set[Status]] = {
    Status.QUEUED: {*RUNNING, Status.FAILED, Status.CANCELLED},
    Status.DISPATCHED: {Status.QUEUED, Status.IN_PROGRESS, Status.WAITING, Status.STUCK, *FINAL},
    Status.IN_PROGRESS: {Status.QUEUED, Status.WAITING, Status.STUCK, *FINAL},
    Status.WAITING: {Status.QUEUED, Status.FAILED, Status.CANCELLED},
    Status.STUCK: {Status.QUEUED, *FINAL},
}
EVENTS = {Status.COMPLETED: "DELEGATION_COMPLETE", Status.FAILED: "DELEGATION_FAILED"}
LONGEST_ERROR = 4000

# As in `IN_QUEUE`. Given the bare column, a plan made while little was queued reads the index of statuses in place of
# the queue or the primary key, and so the whole backlog. Likewise, a join by id also says `id = ANY`.
STATUS = "status || ''"

# What receivers of `moved` and a turn look at. Any other field costs them a query.
_LIGHT = """
d.id, d.target_id, d.source_id, d.parent_id, d.root_id, d.origin, d.options, d.status, d.outcome, d.error, d.turns,
d.external, d.excused_until, d.incident_id
"""
_FOR_A_TURN = f"""
{_LIGHT}, d.task, d.context_id, d.checkpoint, d.fruitless_turns, d.deadline, d.started_at, d.last_heartbeat
"""


def event_from(rows: str, name: str, reason: str = "%(reason)s", payload: str = "%(payload)s") -> str:
    """SQL that records an event for each of `rows`, with `payload` added to what all such events say."""
    return f"""
    INSERT INTO workspaces_event (name, workspace_id, delegation_id, reason, payload)
    SELECT {name}, target_id, id, {reason}, {payload}::jsonb
        || jsonb_build_object('delegation_id', id, 'source_id', source_id, 'target_id', target_id, 'status', status)
    FROM {rows}
    """


# Never `*`: a prepared statement whose columns change fails, so a migration would break the running processes.
_COLUMNS = ", ".join(str(field.column) for field in Delegation._meta.concrete_fields)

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
    RETURNING {_COLUMNS}
), event AS ({event_from("created", "'DELEGATION_SENT'")})
SELECT {_COLUMNS} FROM created
"""

# Whether an open message of the same conversation comes before the row `d`. One that has started always does.
# A conversation's first message may have no context_id, and then its id stands for one.
_AHEAD = """
e.target_id = d.target_id AND e.source_id IS NOT DISTINCT FROM d.source_id AND e.finished_at IS NULL
AND (e.turns > 0 OR (e.queued_at, e.id) < (d.queued_at, d.id))
AND (e.depth < d.depth AND coalesce(e.root_id, e.id) = d.root_id) IS NOT TRUE  -- an ancestor may be waiting for it
"""
_UUID = "'^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$'"
_BEHIND_ANOTHER = f"""
EXISTS (SELECT FROM delegations_delegation e WHERE e.context_id = d.context_id AND e.context_id <> '' AND {_AHEAD})
OR EXISTS (
    SELECT FROM delegations_delegation e
    WHERE e.id = CASE WHEN d.context_id ~ {_UUID} THEN d.context_id::uuid END AND e.context_id = '' AND {_AHEAD}
)
"""

# The rows of workspace `w` that could start now, best first. A row whose last turn is still stopping is passed over.
READY = f"""
SELECT d.id, d.turns, d.checkpoint, d.rank, d.queued_at FROM delegations_delegation d
WHERE d.target_id = w.id AND d.{STATUS} = 'queued' AND d.deadline > statement_timestamp()
    AND (d.not_before IS NULL OR d.not_before <= statement_timestamp())
    AND (d.turns = 0 OR NOT EXISTS (
        SELECT FROM delegations_turn t WHERE t.delegation_id = d.id AND t.number = d.turns AND t.ended_at IS NULL
    ))
    AND (d.turns > 0 OR d.context_id = '' OR NOT ({_BEHIND_ANOTHER}))
ORDER BY d.rank DESC, d.queued_at
"""


def takes_work(worker: str = "''") -> str:
    """SQL that says whether workspace `w` may start a turn, on that worker if one is given.

    A hold lets one turn through when it is to be probed. Two rivals for that would take the same slot, so one loses.
    """
    return f"""
    w.status IN ('online', 'degraded', 'failed')
    AND (w.backoff_until IS NULL OR w.backoff_until <= statement_timestamp())
    AND NOT EXISTS (
        SELECT FROM delegations_hold h WHERE h.workspace_id = w.id AND h.revision = w.revision AND NOT h.partial
            AND h.worker IN ('', {worker}) AND (h.probe_since IS NULL OR EXISTS (
                SELECT FROM delegations_turn t
                WHERE t.workspace_id = w.id AND t.started_at >= h.probe_since AND h.worker IN ('', t.worker)
            ))
    )
    """


TAKES_WORK = takes_work()
BUSY_SLOTS = "ARRAY(SELECT t.slot FROM delegations_turn t WHERE t.workspace_id = w.id AND t.ended_at IS NULL)"

# Whether any budget could apply to the row `started` of workspace `w`. The steps of other work never ask.
# The root is not sought with EXISTS, which the planner may answer by hashing the whole ledger.
BUDGETED = """
w.budget_limit IS NOT NULL
OR EXISTS (SELECT FROM delegations_budget b WHERE b.workspace_id = w.id OR b.caller_id = started.source_id)
OR started.options ? 'budget'
OR (
    SELECT root.options ? 'budget' OR EXISTS (
        SELECT FROM delegations_budget b
        WHERE b.period = 'tree' AND (b.workspace_id = root.target_id OR b.caller_id = root.source_id)
    ) FROM delegations_delegation root WHERE root.id = started.root_id
) IS TRUE
"""

_STARTED_ON = "'turn ' || turns || ' started on ' || %(worker)s"

# Rivals wait for the best row and do not skip it, or the second-best could win the only slot.
# The unique index on (workspace, slot) is what holds the limit: the loser inserts nothing, and tries again.
_START = f"""
WITH w AS MATERIALIZED (
    SELECT w.id, w.revision, w.status, w.budget_limit, w.max_concurrent_tasks, w.runtime = 'external' AS external,
        {BUSY_SLOTS} AS busy
    FROM workspaces_workspace w
    WHERE w.id = ANY(%(workspaces)s::uuid[]) AND {takes_work("%(worker)s")}
        AND w.runtime <> ALL(%(unserved)s::text[])
), best AS (
    SELECT ready.id, ready.turns, ready.checkpoint, w.id AS workspace_id, w.busy
    FROM w, LATERAL ({READY} LIMIT 1 FOR NO KEY UPDATE OF d) ready
    WHERE cardinality(w.busy) < w.max_concurrent_tasks
), turn AS (
    INSERT INTO delegations_turn (delegation_id, number, workspace_id, slot, worker, lease_until, steps_before)
    SELECT best.id, best.turns + 1, best.workspace_id,
        (SELECT min(slot) FROM generate_series(0, cardinality(busy)) slot WHERE slot <> ALL(busy)),
        %(worker)s, statement_timestamp() + %(lease)s, coalesce((best.checkpoint ->> 'steps')::int, 0)
    FROM best
    ON CONFLICT DO NOTHING
    RETURNING id, delegation_id, workspace_id
), started AS (
    UPDATE delegations_delegation d SET status = CASE WHEN w.external THEN 'dispatched' ELSE 'in_progress' END,
        external = w.external, turns = turns + 1, rank = priority, not_before = NULL,
        started_at = coalesce(started_at, statement_timestamp()), last_heartbeat = statement_timestamp()
    FROM turn JOIN w ON w.id = turn.workspace_id
    WHERE d.id = turn.delegation_id AND d.id = ANY(ARRAY(SELECT delegation_id FROM turn))
        AND d.status IS NOT DISTINCT FROM 'queued'  -- which no index can serve, so the row is found by its id
    RETURNING {_FOR_A_TURN}, turn.id AS turn_id
), event AS ({event_from("started", "'DELEGATION_STATUS'", _STARTED_ON, "'{}'")})
SELECT started.*, best.workspace_id, w.revision, w.status AS workspace_status, ({BUDGETED}) AS budgeted
FROM best JOIN w ON w.id = best.workspace_id LEFT JOIN started ON started.id = best.id
"""

_MOVE = f"""
WITH m AS (
    SELECT * FROM jsonb_to_recordset(%(moves)s::jsonb) AS m (
        row_id uuid, expected text[], turn int, new_status text, new_outcome text, new_result text, new_error text,
        final bool, ended text, detail text, event text, reason text, payload jsonb, incident uuid
    )
), moved AS (
    UPDATE delegations_delegation d SET status = new_status, outcome = new_outcome, result = new_result,
        error = new_error, finished_at = CASE WHEN final THEN statement_timestamp() END,
        checkpoint = CASE WHEN NOT final THEN checkpoint END, cancelling = new_status = 'cancelled',
        incident_id = incident
    FROM m WHERE id = row_id AND id = ANY(ARRAY(SELECT row_id FROM m))
        AND {STATUS} = ANY(expected) AND turns = coalesce(turn, turns)
    RETURNING {_LIGHT}, m.turn, m.ended, m.detail, m.event, m.reason, m.payload
), ended AS (
    UPDATE delegations_turn t SET ended_at = statement_timestamp(), reason = moved.ended, detail = moved.detail
    FROM moved WHERE t.delegation_id = moved.id AND t.number = moved.turns AND t.ended_at IS NULL
        AND moved.status NOT IN ('dispatched', 'in_progress') AND (moved.turn IS NOT NULL OR t.lease_until IS NULL)
), event AS ({event_from("moved", "event", "reason", "payload")})
SELECT {_LIGHT}, reason FROM moved d
"""


class Move(NamedTuple):
    """Of a row to a status, or to the final one of an outcome.

    With `turn`, only that turn may make it, and it ends for the reason `ended`. Without, a worker's turn stays open
    until its supervisor has stopped it.
    """

    delegation_id: UUID
    to: Status | Outcome
    reason: str
    expected: Collection[Status] = tuple(Status)
    result: str = ""
    turn: int | None = None
    ended: str = ""
    incident_id: UUID | None = None


def create(fields: Mapping[str, Any], reason: str, task_preview: str) -> Delegation | None:
    """None when its id, its idempotency key or the row that it retries is taken."""
    payload = json.dumps({"task_preview": task_preview})
    params = {**fields, "options": json.dumps(fields["options"], default=str), "reason": reason, "payload": payload}
    return next(map(Delegation.from_row, sql.execute(_CREATE, params)), None)


def start_next(workspace_ids: Collection[UUID], worker: str, unserved: Collection[str] = ()) -> list[Any]:
    """Open a turn on the best queued row of each workspace that can start one. Returns those rows and a few facts."""
    params = {"worker": worker, "unserved": list(unserved), "lease": timedelta(seconds=settings.LEASE_S)}
    started = []
    while workspace_ids:
        rows = sql.execute(_START, {**params, "workspaces": list(workspace_ids)})
        started += [row for row in rows if row.id]
        workspace_ids = [row.workspace_id for row in rows if not row.id]
    return started


def move(delegation_id: UUID, to: Status | Outcome, reason: str, **terms: Any) -> Delegation | None:
    """Make one `Move`. None means that a rival came first."""
    return next(iter(move_all([Move(delegation_id, to, reason, **terms)])), None)


@transaction.atomic(savepoint=False)
def move_all(moves: Iterable[Move]) -> list[Delegation]:
    """Returns the rows that moved. They are locked in no order."""
    rows = sql.execute(_MOVE, {"moves": json.dumps([_record(move) for move in moves], ensure_ascii=False)})
    moved = [Delegation.from_row(row) for row in rows]
    for row, delegation in zip(rows, moved, strict=True):
        signals.moved.send(Delegation, delegation=delegation, reason=row.reason)
    return moved


def _record(move: Move) -> dict[str, Any]:
    outcome, status = (move.to.value, move.to.status) if isinstance(move.to, Outcome) else ("", move.to)
    reason, result = preview(clean(move.reason), LONGEST_ERROR), clean(move.result)
    error = reason if status in (Status.FAILED, Status.CANCELLED, Status.STUCK) else ""
    payload = {"outcome": outcome, "error": error, "response_preview": preview(result, 300), "cause": move.ended}
    return {
        "row_id": str(move.delegation_id),
        "expected": [s for s in move.expected if status in MOVES.get(s, ())],
        "turn": move.turn,
        "new_status": status,
        "new_outcome": outcome,
        "new_result": result,
        "new_error": error,
        "final": status in FINAL,
        "ended": move.ended or outcome or status,
        "detail": "" if status is Status.COMPLETED else reason,
        "event": EVENTS.get(status, "DELEGATION_STATUS"),
        "reason": reason,
        "incident": move.incident_id and str(move.incident_id),
        "payload": {key: value for key, value in payload.items() if value},
    }
