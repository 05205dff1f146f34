"""The default store: our own table, searched by words and by meaning, with the two rankings fused."""

from collections import defaultdict
from collections.abc import Sequence
from uuid import UUID

from workspaces.memory.stores import fulltext, vectors
from workspaces.memory.stores.base import NoSuchMemory, Query, Transaction
from workspaces.models import Memory

FUSION_K = 60  # the customary constant of reciprocal rank fusion
FEWEST_CANDIDATES = 40
PIN_BOOST = 1.25


def put(memory: Memory, writing: Transaction) -> list[str]:
    with writing():
        Memory.objects.bulk_create([memory], ignore_conflicts=True)
    vectors.add([memory])
    return []


def search(query: Query) -> list[Memory]:
    if not query.text:
        return _load([memory_id for memory_id, _ in fulltext.pinned_then_newest(query)])
    scores: dict[UUID, float] = defaultdict(float)
    for rank in (vectors.rank, fulltext.rank):
        for place, (memory_id, pin) in enumerate(rank(query, max(query.limit, FEWEST_CANDIDATES)), 1):
            scores[memory_id] += FUSION_K / (FUSION_K + place) * (PIN_BOOST if pin else 1)
    found = _load(sorted(scores, key=scores.__getitem__, reverse=True)[: query.limit])
    for memory in found:
        memory.score = round(scores[memory.id], 4)
    return found


def remove(memory_id: UUID, namespaces: Sequence[str], writing: Transaction) -> None:
    with writing():
        # Locked first, or an embedding could be added between the deletes of the cascade.
        rows = Memory.objects.filter(pk=memory_id, namespace__in=namespaces)
        if not (memory := rows.select_for_update().only("id").first()):
            raise NoSuchMemory(memory_id)
        memory.delete()


def _load(ids: list[UUID]) -> list[Memory]:
    rows = Memory.objects.defer("words").in_bulk(ids)
    return [rows[memory_id] for memory_id in ids if memory_id in rows]
