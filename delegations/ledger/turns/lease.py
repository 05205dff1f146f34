"""A turn's right to write. Every write here is fenced: it takes effect only while the turn is its row's latest."""

import json
import math
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Self
from uuid import UUID

from django.conf import settings
from django.db import transaction

from delegations.ledger import statements, status
from delegations.models import Delegation, Entry, Status
from delegations.models.delegation import RUNNING
from molecule_runtime.kernel import transcript
from molecule_runtime.kernel.ending import Reason, Stop
from molecule_runtime.kernel.transcript import Head
from molecule_runtime.models import catalogue
from molecule_runtime.text import clean, preview
from workspaces.infrastructure import sql
from workspaces.models import Workspace

_LOCK = """
SELECT id FROM delegations_delegation
WHERE id = %(id)s AND turns = %(turn)s AND status = 'in_progress' FOR NO KEY UPDATE
"""
_FREE = transcript.Billed()


def lost() -> Stop:
    return Stop(Reason.LEASE_LOST, "the work is no longer this turn's")


def why_lost(row: Any) -> Stop:
    """Why a turn must give up a delegation that has moved on without it, by that one's `status` and `error`."""
    reason = {Status.CANCELLED: Reason.CANCELLED, Status.FAILED: Reason.TIMEOUT}.get(row.status)
    return Stop(reason, row.error) if reason else lost()


def why_stop(row: Any) -> Stop | None:
    """Why a turn must stop, or None. `row` also has its delegation's `status` and `error`, and `workspace_status`."""
    if row.status not in RUNNING:
        return why_lost(row)
    if row.stop_reason:
        return Stop(Reason(row.stop_reason), row.stop_detail)
    if row.workspace_status == Workspace.Status.PAUSED:
        return Stop(Reason.PAUSED, "its workspace was paused")
    return None


@dataclass
class Lease:
    delegation: Delegation  # as it was when the turn began
    turn_id: int
    revision: int = 0
    degraded: bool = False
    budgeted: bool = False
    stop: Stop | None = None  # set by `renew`
    expires_at: float = math.inf  # by this process's monotonic clock, and never later than by the database's

    @classmethod
    def claim(cls, workspace_id: UUID, worker: str, unserved: Collection[str] = ()) -> Self | None:
        """Open a turn on the workspace's best row. Returns None if it has no ready row or no free slot."""
        return cls.claim_each([workspace_id], worker, unserved).get(workspace_id)

    @classmethod
    def claim_each(cls, workspace_ids: Collection[UUID], worker: str, unserved: Collection[str]) -> dict[UUID, Self]:
        expires_at = time.monotonic() + settings.LEASE_S
        return {
            row.workspace_id: cls(
                Delegation.from_row(row),
                row.turn_id,
                row.revision,
                row.workspace_status == "degraded",
                row.budgeted,
                expires_at=expires_at,
            )
            for row in status.claim(workspace_ids, worker, unserved)
        }

    @staticmethod
    def renew(leases: Collection["Lease"]) -> None:
        """Extend the leases in one statement, and set `stop` on those whose turns must stop."""
        params = {"ids": [lease.turn_id for lease in leases], "lease": timedelta(seconds=settings.LEASE_S)}
        sent_at = time.monotonic()
        rows = {row.id: row for row in sql.execute(statements.RENEW, params)}
        for lease in leases:
            row = rows.get(lease.turn_id)
            lease.stop = why_stop(row) if row else lost()
            if row and row.remaining is not None:  # a turn that an external agent has taken has no lease
                lease.expires_at = sent_at + row.remaining.total_seconds()

    @property
    def number(self) -> int:
        return self.delegation.turns

    def save(self, entry: transcript.Entry, head: Head) -> bool:
        """Append clean text to the transcript, and say whether the turn's secrets have changed since it began.

        Safe to repeat, as after a commit whose answer was lost.
        """
        billed = entry if isinstance(entry, transcript.Billed) else _FREE
        spent = bool(billed.usage.input_tokens or billed.usage.output_tokens)
        position = head.entries - 1
        params = {
            "id": self.delegation.id,
            "turn": self.number,
            "position": position,
            "head": head.model_dump_json(),
            "kind": entry.kind,
            "data": entry.model_dump_json(),
            "spent": spent,
            "model": billed.model or "unnamed",
            "list_price": catalogue.cost(billed.model, billed.usage, billed.vendor) if spent else None,
            "shown": entry.kind != "state",
            "payload": json.dumps({"turn": self.number, "position": position, **_glimpse(entry)}),
            **billed.usage.model_dump(),
        }
        if saved := sql.execute(statements.SAVE_STEP, params):
            return bool(0 < self.revision < saved[0].secrets_revision)
        with self.fenced():
            if not Entry.objects.filter(delegation=self.delegation.id, position=position, turn=self.number).exists():
                raise lost()
        return False

    def record(self, name: str, reason: str = "", /, **payload: Any) -> None:
        params = {"id": self.delegation.id, "turn": self.number, "name": name, "reason": clean(reason)}
        params["payload"] = json.dumps(clean({**payload, "turn": self.number}), default=str)
        sql.execute(statements.RECORD_EVENT, params)

    @contextmanager
    def fenced(self) -> Iterator[None]:
        """A transaction in which the row is locked and still this turn's."""
        with transaction.atomic():
            if not sql.execute(_LOCK, {"id": self.delegation.id, "turn": self.number}):
                raise lost()
            yield


def _glimpse(entry: transcript.Entry) -> dict[str, Any]:
    """What a follower sees of a step. The whole of it is stored once, in the transcript."""
    seen: dict[str, Any] = {"kind": entry.kind, "name": getattr(entry, "name", "") or getattr(entry, "model", "")}
    match entry:
        case transcript.Reply():
            calls = [{"name": call.name, "arguments": preview(call.arguments, 120)} for call in entry.calls[:20]]
            return seen | {"preview": preview(entry.text), "calls": calls}
        case transcript.Started() if entry.place:
            return seen | {"preview": preview(entry.place.arguments), "of": entry.place.kind}
        case transcript.Result():
            return seen | {"preview": preview(entry.content), "result": entry.status}
        case transcript.PhaseDone():
            return seen | {"preview": preview(entry.output)}
        case _:
            return seen | {"preview": preview(getattr(entry, "text", ""))}
