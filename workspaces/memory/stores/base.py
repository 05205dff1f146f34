"""What the two stores have in common."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol
from uuid import UUID

from workspaces.errors import NotFound
from workspaces.models import Memory

Ranking = list[tuple[UUID, bool]]  # ids, the best first, each with whether it is pinned

# Opens the transaction that a store writes in. That of a turn is fenced by its lease.
Transaction = Callable[[], AbstractContextManager[None]]


class NoSuchMemory(NotFound):
    def __init__(self, memory_id: UUID) -> None:
        super().__init__(f"There is no memory {memory_id} that this workspace may forget.")


@dataclass(frozen=True)
class Query:
    """A search, once rights have been applied to it."""

    namespaces: list[str]
    text: str
    kinds: list[str]  # empty for all
    label: str  # empty for all
    limit: int


class Store(Protocol):
    def put(self, memory: Memory, writing: Transaction) -> list[str]:
        """Store a memory; safe to repeat. Returns the names of the fields that the store cannot honour."""

    def search(self, query: Query) -> list[Memory]: ...

    def remove(self, memory_id: UUID, namespaces: Sequence[str], writing: Transaction) -> None: ...
