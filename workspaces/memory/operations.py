"""Committing, searching and forgetting. Call these outside any transaction: they may wait for another server."""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any
from uuid import UUID, uuid4

from django.conf import settings
from django.db import transaction

from workspaces.agents import activity
from workspaces.errors import Refused
from workspaces.infrastructure import sql
from workspaces.memory import redaction
from workspaces.memory.namespaces import Rights
from workspaces.memory.stores import plugin, postgres
from workspaces.memory.stores.base import Query, Store, Transaction
from workspaces.models import Activity, Memory
from workspaces.setup import secrets

MOST = 100
LONGEST_QUERY = 2000


def commit(
    workspace_id: UUID,
    content: str,
    namespace: str = "workspace",
    *,
    expires_at: datetime | None = None,
    key: UUID | None = None,
    writing: Transaction = transaction.atomic,
    **fields: Any,
) -> tuple[Memory, list[str]]:
    """Store a memory. Returns it, and which of its fields the store ignored. `fields`: kind, source, label and pin.

    `key` becomes its id, and makes the call safe to repeat.
    """
    place = Rights.of(workspace_id).to_write(namespace)
    memory = Memory(
        id=key or uuid4(),
        namespace=place.name,
        owner_id=place.owner_id,
        author_id=workspace_id,
        content=redaction.redact(workspace_id, content),
        expires_at=expires_at and expires_at.replace(tzinfo=expires_at.tzinfo or UTC),
        **fields,
    )
    if _done(memory.id):
        return memory, []
    if memory.expires_at and memory.expires_at <= sql.execute("SELECT statement_timestamp() AS now")[0].now:
        raise Refused("expires_at: That time has passed.")
    digest = hashlib.sha256(memory.content.encode()).hexdigest()
    logged = _logged(writing, workspace_id, memory.id, f"Remembered in {place.name}", memory.id, sha256=digest)
    return memory, _store().put(memory, logged)


def search(
    workspace_id: UUID,
    text: str = "",
    *,
    namespaces: Sequence[str] = (),
    kinds: Sequence[str] = (),
    label: str = "",
    limit: int = 20,
) -> list[Memory]:
    """Return the best matches that it may read; with no text, the pinned and then the newest."""
    if not (names := [namespace.name for namespace in Rights.of(workspace_id).to_read(namespaces)]):
        return []
    if settings.EMBEDDING_MODEL or settings.MEMORY_PLUGIN_URL:  # the text will leave the platform
        text = secrets.masker(workspace_id)(text)
    return _store().search(Query(names, text.strip()[:LONGEST_QUERY], list(kinds), label, min(limit, MOST)))


def forget(
    workspace_id: UUID,
    memory_id: UUID,
    namespace: str = "",
    *,
    key: UUID | None = None,
    writing: Transaction = transaction.atomic,
) -> None:
    """Delete a memory from a namespace that it may write to. `key` makes the call safe to repeat."""
    rights = Rights.of(workspace_id)
    places = [rights.to_write(namespace)] if namespace else rights.writable
    if not (key and _done(key)):
        logged = _logged(writing, workspace_id, key or uuid4(), "Forgot a memory", memory_id)
        _store().remove(memory_id, [place.name for place in places], logged)


def _store() -> Store:
    return plugin if settings.MEMORY_PLUGIN_URL else postgres


def _done(key: UUID) -> bool:
    return Activity.objects.filter(id=key).exists()


def _logged(
    writing: Transaction, workspace_id: UUID, key: UUID, summary: str, memory_id: UUID, **data: str
) -> Transaction:
    """Wrap a transaction so that it leaves a row in the activity log, with a hash in place of the content."""

    @contextlib.contextmanager
    def write_and_log() -> Iterator[None]:
        with writing():
            yield
            if not _done(key):
                details = {"memory_id": str(memory_id), **data}
                activity.log(workspace_id, Activity.Type.MEMORY_WRITE, id=key, summary=summary, data=details)

    return write_and_log
