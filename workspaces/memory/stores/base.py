"""What the two stores have in common."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol
from uuid import UUID

from workspaces.errors import NotFound
from workspaces.models import Memory

Ranking = list[tuple[UUID, bool]]  # ids, the best first, each with whether it is pinned

# Opens the transaction that a store writes in. That of a turn is fenced by its lease.
Writing = Callable[[], AbstractContextManager[None]]


class NoSuchMemory(NotFound):
    def __init__(self, memory_id: UUID) -> None:
        super().__init__(f"There is no memory {memory_id} that this workspace may forget.")


@dataclass(frozen=True)
class Query:
    """A search, once rights have been applied to it."""

    namespaces: Sequence[str]
    text: str
    kinds: Sequence[str]
    label: str
    limit: int

    @property
    def where(self) -> str:
        """All its conditions but text and namespace, for statements that take `params`."""
        kinds = " AND kind = ANY(%(kinds)s)" if self.kinds else ""
        label = " AND label = %(label)s" if self.label else ""
        return f"(expires_at IS NULL OR expires_at > statement_timestamp()){kinds}{label}"

    @property
    def params(self) -> dict[str, Any]:
        return {"namespaces": list(self.namespaces), "text": self.text, "kinds": list(self.kinds), "label": self.label}


class Store(Protocol):
    def put(self, memory: Memory, writing: Writing) -> list[str]:
        """Safe to repeat. Returns the names of the fields that the store cannot honour."""

    def search(self, query: Query) -> list[Memory]: ...

    def remove(self, memory_id: UUID, namespaces: Sequence[str], writing: Writing) -> None: ...
