"""Tells workers, through Redis, that a workspace has work. Any of these messages may be lost or doubled."""

import logging
import time
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple
from uuid import UUID

from celery import current_app
from django.db import transaction
from kombu.exceptions import KombuError
from redis import RedisError

from molecule_runtime.adapters import registry
from workspaces.infrastructure import sql

logger = logging.getLogger(__name__)

QUEUE_PREFIX = "turns."
EXTERNAL = "external"
OTHER = registry.OTHER

# Each try at a Redis that does not answer takes seconds, in which its thread may hold a database connection.
SKIP_REDIS_S = 5
_skip_redis_until = 0.0

# A row is startable if it is ready, its workspace has a free slot for it, and no hold applies to every worker.
_STARTABLE_OF_ONE = """
SELECT w.runtime, ready.past_route, ready.id FROM delegations_active_workspace w, LATERAL (
    SELECT id, past_route FROM delegations_ready WHERE target_id = w.id
    ORDER BY rank DESC, queued_at LIMIT greatest(w.max_concurrent_tasks - cardinality(w.busy_slots), 0)
) ready
WHERE w.id = %(id)s AND '' <> ALL(w.held_on)
"""
_STARTABLE = """
SELECT w.id, w.runtime, ready.past_route, extract(epoch FROM statement_timestamp() - ready.queued_at)::float AS waited
FROM delegations_queue q JOIN delegations_active_workspace w ON w.id = q.workspace_id, LATERAL (
    SELECT queued_at, past_route FROM delegations_ready WHERE target_id = w.id
    ORDER BY rank DESC, queued_at LIMIT greatest(w.max_concurrent_tasks - cardinality(w.busy_slots), 0)
) ready
WHERE '' <> ALL(w.held_on)
ORDER BY ready.queued_at
"""
_BY_URGENCY = """
SELECT w.id, w.runtime, ready.past_route, ready.rank
FROM delegations_queue q JOIN delegations_active_workspace w ON w.id = q.workspace_id, LATERAL (
    SELECT rank, queued_at, past_route FROM delegations_ready WHERE target_id = w.id
    ORDER BY rank DESC, queued_at LIMIT 1
) ready
WHERE cardinality(w.busy_slots) < w.max_concurrent_tasks AND NOT w.held_on && ARRAY['', %(worker)s::text]
ORDER BY ready.rank DESC, (SELECT max(started_at) FROM delegations_turn WHERE workspace_id = w.id) NULLS FIRST,
    ready.queued_at
"""
_BEST_READY = "SELECT id FROM delegations_ready WHERE target_id = %(id)s ORDER BY rank DESC, queued_at LIMIT 1"


class Startable(NamedTuple):
    """A queued row that lacks only a worker."""

    workspace_id: UUID
    runtime: str
    waited: float


def route(runtime: str) -> str:
    """The name, without its prefix, of the queue for this runtime's turns."""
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
    for row in sql.execute(_STARTABLE_OF_ONE, {"id": workspace_id})[:most]:
        if delegation_id in (None, row.id) and not all(publish(workspace_id, runtime) for runtime in _runtimes(row)):
            break


def publish(subject: UUID, runtime: str, task: str = "delegations.drain", worker: str = "") -> bool:
    """Send one message, and say whether Redis took it."""
    global _skip_redis_until
    if (began := time.monotonic()) < _skip_redis_until:
        return False
    queue = queue_of(worker) if worker else QUEUE_PREFIX + route(runtime)
    try:
        # A Redis queue is a list, which needs no declaring.
        current_app.send_task(task, [str(subject)], queue=queue, ignore_result=True, declare=())
    except (KombuError, RedisError, OSError) as error:
        logger.warning("Redis took no wake-up (%s); recovery will repeat it.", error, extra={"event": "wakeup.lost"})
        if time.monotonic() - began > 1:
            _skip_redis_until = time.monotonic() + SKIP_REDIS_S
        return False
    return True


def has_ready_work(workspace_id: UUID) -> bool:
    """Whether a row of it could start, if the workspace took work."""
    return bool(sql.execute(_BEST_READY, {"id": workspace_id}))


def most_urgent(worker: str, routes: Collection[str]) -> list[UUID]:
    """The workspaces whose next work has the highest priority, of those that this worker could serve now.

    The one whose last turn started longest ago comes first.
    """
    rows = sql.execute(_BY_URGENCY, {"worker": worker})
    rows = [row for row in rows if any(route(runtime) in routes for runtime in _runtimes(row))]
    return [row.id for row in rows if row.rank == rows[0].rank]


def startable() -> Iterator[Startable]:
    """The startable rows of all workspaces, oldest first."""
    return (Startable(row.id, runtime, row.waited) for row in sql.execute(_STARTABLE) for runtime in _runtimes(row))


def _runtimes(row: Any) -> list[str]:
    """Whose workers to wake for a row. If it needs a past version's, the work behind it must not wait for those."""
    return [row.runtime] if row.past_route in (None, row.runtime) else [row.past_route, row.runtime]
