"""The default store."""

from collections import defaultdict
from collections.abc import Sequence
from uuid import UUID

from workspaces.memory import vectors, words
from workspaces.memory.store import NoSuchMemory, Query, Writing
from workspaces.models import Memory

FUSION_K = 60  # the customary constant of reciprocal rank fusion
FEWEST_CANDIDATES = 40
PIN_BOOST = 1.25


def put(memory: Memory, writing: Writing) -> list[str]:
    with writing():
        Memory.objects.bulk_create([memory], ignore_conflicts=True)
    vectors.add([memory])
    return []


def search(query: Query) -> list[Memory]:
    if not query.text:
        each = [query.rows().filter(namespace=name).order_by("-pin", "-created_at") for name in query.namespaces]
        found = [memory for rows in each for memory in rows[: query.limit]]
        return sorted(found, key=lambda memory: (memory.pin, memory.created_at), reverse=True)[: query.limit]
    scores: dict[UUID, float] = defaultdict(float)
    for rank in (vectors.rank, words.rank):
        for place, memory_id in enumerate(rank(query, max(query.limit, FEWEST_CANDIDATES)), 1):
            scores[memory_id] += FUSION_K / (FUSION_K + place)
    found = list(Memory.objects.filter(pk__in=scores).defer("words"))
    for memory in found:
        memory.score = round(scores[memory.id] * (PIN_BOOST if memory.pin else 1), 4)
    return sorted(found, key=lambda memory: (memory.score, memory.created_at), reverse=True)[: query.limit]


def remove(memory_id: UUID, namespaces: Sequence[str], writing: Writing) -> None:
    with writing():
        # Locked first, or an embedding could be added between the deletes of the cascade.
        rows = Memory.objects.filter(pk=memory_id, namespace__in=namespaces)
        if not (memory := rows.select_for_update().only("id").first()):
            raise NoSuchMemory(memory_id)
        memory.delete()
