"""Search by meaning, with pgvector. Nothing here touches the database unless an embedding model is configured."""

import logging
import time
from collections.abc import Sequence

from django.conf import settings
from django.db import DatabaseError, connection, transaction
from django.db.models import Q

from workspaces.memory.stores import embedder
from workspaces.memory.stores.base import Query, Ranking
from workspaces.models import Embedding, Memory, VectorSpace

logger = logging.getLogger(__name__)

MOST_DIMENSIONS = 4000  # that pgvector can index
BATCH = 32
BATCH_WAIT_S = 60.0
RECHECK_S = 300.0

_missing_until = 0.0

_CREATE_INDEX = """
CREATE INDEX memory_vectors_{space} ON workspaces_embedding
USING hnsw ((vector::halfvec({dimensions})) halfvec_ip_ops) WHERE space_id = {space}
"""

# Its cast is that of the index. A type's size cannot be bound on the server, so this runs on Django's cursor.
_NEAREST = """
SELECT id, pin, vector::halfvec(%(dimensions)s) <#> %(vector)s::halfvec AS distance
FROM workspaces_embedding JOIN workspaces_memory ON id = memory_id
WHERE space_id = %(space)s AND namespace = ANY(%(namespaces)s)
    AND (expires_at IS NULL OR expires_at > statement_timestamp())
    AND (%(kinds)s::text[] = '{}' OR kind = ANY(%(kinds)s)) AND (%(label)s = '' OR label = %(label)s)
ORDER BY distance LIMIT %(limit)s
"""


def usable() -> bool:
    """Say whether vectors can be used. The extension is created at first need, so no other platform depends on it."""
    global _missing_until
    if not embedder.ready() or time.monotonic() < _missing_until:
        return False
    if not (cause := _why_unusable()):
        return True
    _missing_until = time.monotonic() + RECHECK_S
    logger.warning("Memory is searched by words alone, because pgvector cannot be used: %s", cause)
    return False


def rank(query: Query, limit: int) -> Ranking:
    """Return the nearest memories, the nearest first; none while the endpoint or pgvector is missing."""
    if not usable() or not (vector := embedder.embed_one(query.text)):
        return []
    space = space_of(len(vector))
    params = {**vars(query), "vector": str(vector[:MOST_DIMENSIONS]), "space": space.id, "limit": limit}
    with transaction.atomic(), connection.cursor() as cursor:
        # Or the index would stop at its first 40 neighbours, which may all be in other namespaces.
        cursor.execute("SET LOCAL hnsw.iterative_scan = relaxed_order")
        cursor.execute(_NEAREST, {**params, "dimensions": _indexed_dimensions(space)})
        nearest = sorted(cursor.fetchall(), key=lambda row: row[2])
    return [(memory_id, pin) for memory_id, pin, distance in nearest if -distance >= settings.EMBEDDING_MIN_SIMILARITY]


def add(memories: Sequence[Memory], timeout: float = 0) -> bool:
    """Embed these now. If that fails, they stay in the backlog."""
    if not usable() or not (vectors := embedder.embed([memory.content for memory in memories], timeout)):
        return False
    made = {memory.id: vector for memory, vector in zip(memories, vectors, strict=True) if vector}
    sample = next(iter(made.values()), None) or embedder.embed_one("test")
    if not sample:
        return False
    space = space_of(len(sample))
    with transaction.atomic():
        rows = Memory.objects.filter(pk__in=[memory.id for memory in memories])
        kept = list(rows.order_by("id").select_for_update(no_key=True).values_list("id", flat=True))
        Embedding.objects.bulk_create(
            [Embedding(memory_id=key, space=space, vector=made[key][:MOST_DIMENSIONS]) for key in kept if key in made],
            update_conflicts=True,
            unique_fields=["memory"],
            update_fields=["space", "vector"],
        )
        rows.update(embedded_in=space.id)
    return True


def catch_up() -> bool:
    """Embed one batch of the memories that have no vector of the present model. Says whether there may be more."""
    if not usable():
        return False
    space = _current_space()
    backlog = Memory.objects.unexpired().only("content").order_by("embedded_in")
    if space:  # two ranges, because no index serves "not equal"
        backlog = backlog.filter(Q(embedded_in__lt=space.id) | Q(embedded_in__gt=space.id))
    if batch := list(backlog[:BATCH]):
        return add(batch, BATCH_WAIT_S)
    for old in VectorSpace.objects.filter(id__lt=space.id) if space else ():
        with transaction.atomic(), connection.cursor() as cursor:
            cursor.execute(f"SET LOCAL lock_timeout = '1s'; DROP INDEX IF EXISTS memory_vectors_{old.id}")
            old.delete()
    return False


def space_of(dimensions: int) -> VectorSpace:
    """Return the current space. Another model or size begins a new one, and all memories are embedded again."""
    if (space := _current_space()) and space.dimensions == dimensions:
        return space
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("LOCK workspaces_embedding IN SHARE ROW EXCLUSIVE MODE")
        if not (space := _current_space()) or space.dimensions != dimensions:
            space = VectorSpace.objects.create(model=settings.EMBEDDING_MODEL, dimensions=dimensions)
            cursor.execute(index_statement(space))
    return space


def index_statement(space: VectorSpace) -> str:
    return _CREATE_INDEX.format(space=space.id, dimensions=_indexed_dimensions(space))


def _current_space() -> VectorSpace | None:
    return VectorSpace.objects.filter(model=settings.EMBEDDING_MODEL).order_by("id").last()


def _indexed_dimensions(space: VectorSpace) -> int:
    return min(space.dimensions, MOST_DIMENSIONS)


def _why_unusable() -> str:
    with connection.cursor() as cursor:
        cursor.execute("SELECT string_to_array(extversion, '.')::int[] FROM pg_extension WHERE extname = 'vector'")
        if row := cursor.fetchone():
            return "" if row[0] >= [0, 8] else "It is older than 0.8."
        try:
            with transaction.atomic():
                cursor.execute("SELECT pg_advisory_xact_lock(hashtextextended('pgvector', 0))")
                cursor.execute("CREATE EXTENSION IF NOT EXISTS vector")
        except DatabaseError as error:
            return str(error).splitlines()[0]
    return _why_unusable()
