"""The only thing that goes through Redis: "this workspace has work". Any of these messages may be lost or doubled."""

import logging
import time
from collections.abc import Collection, Iterator
from typing import NamedTuple
from uuid import UUID

from celery import current_app
from django.db import transaction
from kombu.exceptions import KombuError
from redis import RedisError

from delegations.ledger.status import BUSY_SLOTS, READY, STATUS, TAKES_WORK, takes_work
from molecule_runtime.adapters import registry
from workspaces.infrastructure import sql

logger = logging.getLogger(__name__)

QUEUE_PREFIX = "turns."
EXTERNAL = "external"
OTHER = "other"  # runtimes that come as an `adapter_module`, which any worker can try

# Each try at a Redis that does not answer takes seconds, in which its thread may hold a database connection.
SHUN_S = 5
_shunned_until = 0.0

_STARTABLE = f"""
LATERAL ({READY} LIMIT greatest(w.max_concurrent_tasks - cardinality({BUSY_SLOTS}), 0)) ready WHERE {TAKES_WORK}
"""
_OF_ONE = f"SELECT w.runtime, ready.id FROM workspaces_workspace w, {_STARTABLE} AND w.id = %(id)s"
_ANY_READY = f"SELECT ready.id FROM workspaces_workspace w, LATERAL ({READY} LIMIT 1) ready WHERE w.id = %(id)s"

# Hops through the queue's index from one workspace to the next, so the length of a backlog does not matter.
_QUEUES = f"""
WITH RECURSIVE queues(id) AS (
    (SELECT target_id FROM delegations_delegation WHERE {STATUS} = 'queued' ORDER BY target_id LIMIT 1)
    UNION ALL
    SELECT (SELECT target_id FROM delegations_delegation WHERE {STATUS} = 'queued' AND target_id > queues.id
            ORDER BY target_id LIMIT 1)
    FROM queues WHERE queues.id IS NOT NULL
)
"""
_OF_ALL = f"""
{_QUEUES}
SELECT w.id, w.runtime, extract(epoch FROM statement_timestamp() - ready.queued_at)::float AS waited
FROM queues JOIN workspaces_workspace w ON w.id = queues.id, {_STARTABLE}
ORDER BY ready.queued_at
"""
_IN_LINE = f"""
{_QUEUES}
SELECT w.id, w.runtime, ready.rank FROM queues JOIN workspaces_workspace w ON w.id = queues.id,
    LATERAL ({READY} LIMIT 1) ready
WHERE {takes_work("%(worker)s")} AND cardinality({BUSY_SLOTS}) < w.max_concurrent_tasks
ORDER BY ready.rank DESC, (SELECT max(started_at) FROM delegations_turn WHERE workspace_id = w.id) NULLS FIRST,
    ready.queued_at
"""


class Startable(NamedTuple):
    """A queued row that lacks only a worker."""

    workspace_id: UUID
    runtime: str
    waited: float


def route(runtime: str) -> str:
    return runtime if runtime == EXTERNAL or runtime in registry.known() else OTHER


def wake_on_commit(workspace_id: UUID, delegation_id: UUID | None = None) -> None:
    transaction.on_commit(lambda: wake(workspace_id, delegation_id), robust=True)


def queue_of(worker: str) -> str:
    """The queue that only this worker consumes."""
    return f"probes.{worker}"


def wake(workspace_id: UUID, delegation_id: UUID | None = None, most: int | None = None) -> None:
    """Send a message for each row that can start now, or only for the one given.

    A row that cannot needs none: whoever frees a slot claims again afterwards. Both look after their own commit, so
    at least one of them sees the other.
    """
    for row in sql.execute(_OF_ONE, {"id": workspace_id})[:most]:
        if delegation_id in (None, row.id) and not publish(workspace_id, row.runtime):
            break


def publish(subject: UUID, runtime: str, task: str = "delegations.drain", worker: str = "") -> bool:
    global _shunned_until
    if (began := time.monotonic()) < _shunned_until:
        return False
    queue = queue_of(worker) if worker else QUEUE_PREFIX + route(runtime)
    try:
        # A Redis queue is a list, which needs no declaring.
        current_app.send_task(task, [str(subject)], queue=queue, ignore_result=True, declare=())
    except (KombuError, RedisError, OSError) as error:
        logger.warning("Redis took no wake-up (%s); recovery will repeat it.", error, extra={"event": "wakeup.lost"})
        if time.monotonic() - began > 1:
            _shunned_until = time.monotonic() + SHUN_S
        return False
    return True


def has_ready_work(workspace_id: UUID) -> bool:
    """Whether a row of it could start, if the workspace took work."""
    return bool(sql.execute(_ANY_READY, {"id": workspace_id}))


def in_line(worker: str, routes: Collection[str]) -> list[UUID]:
    """The workspaces whose next work has the highest priority, of those that this worker could serve now.

    The one whose last turn started longest ago comes first.
    """
    rows = [row for row in sql.execute(_IN_LINE, {"worker": worker}) if route(row.runtime) in routes]
    return [row.id for row in rows if row.rank == rows[0].rank]


def startable() -> Iterator[Startable]:
    """Of all workspaces, oldest first."""
    return map(Startable._make, sql.execute(_OF_ALL))
