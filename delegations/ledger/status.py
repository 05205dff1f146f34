"""The one writer of a delegation's status. Each statement has the expected status in its WHERE and leaves an event."""

import json
from collections.abc import Collection, Iterable, Mapping
from datetime import timedelta
from typing import Any, NamedTuple
from uuid import UUID

from django.conf import settings
from django.db import transaction

from delegations.ledger import signals, statements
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


class Move(NamedTuple):
    """A change of one row to a status, or to the final status of an outcome.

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
    """Insert a queued row. Returns None when its id, its idempotency key or the row that it retries is taken."""
    payload = json.dumps({"task_preview": task_preview})
    params = {**fields, "options": json.dumps(fields["options"], default=str), "reason": reason, "payload": payload}
    return next(map(Delegation.from_row, sql.execute(statements.CREATE, params)), None)


def claim(workspace_ids: Collection[UUID], worker: str, unserved: Collection[str] = ()) -> list[Any]:
    """Open a turn on the best queued row of each workspace that can start one. Returns those rows and a few facts."""
    params = {"worker": worker, "unserved": list(unserved), "lease": timedelta(seconds=settings.LEASE_S)}
    started = []
    while workspace_ids:
        rows = sql.execute(statements.CLAIM, {**params, "workspaces": list(workspace_ids)})
        started += [row for row in rows if row.id]
        workspace_ids = [row.workspace_id for row in rows if not row.id]
    return started


def move(delegation_id: UUID, to: Status | Outcome, reason: str, **terms: Any) -> Delegation | None:
    """Change the status of one row, on the terms of a `Move`. Returns the row, or None if a rival came first."""
    return next(iter(move_all([Move(delegation_id, to, reason, **terms)])), None)


@transaction.atomic(savepoint=False)
def move_all(moves: Iterable[Move]) -> list[Delegation]:
    """Make the moves in one statement, and return the rows that moved. They are locked in no order."""
    records = json.dumps([_record(move) for move in moves], ensure_ascii=False)
    rows = sql.execute(statements.MOVE, {"moves": records})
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
        "id": str(move.delegation_id),
        "expected": [s for s in move.expected if status in MOVES.get(s, ())],
        "turn": move.turn,
        "status": status,
        "outcome": outcome,
        "result": result,
        "error": error,
        "final": status in FINAL,
        "ended": move.ended or outcome or status,
        "detail": "" if status is Status.COMPLETED else reason,
        "event": EVENTS.get(status, "DELEGATION_STATUS"),
        "reason": reason,
        "incident_id": move.incident_id and str(move.incident_id),
        "payload": {key: value for key, value in payload.items() if value},
    }
