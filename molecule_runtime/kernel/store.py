"""What passes through the port of the store, whose items belong to a workspace and outlast its conversations."""

from datetime import datetime
from typing import Any
from uuid import UUID

from pydantic import BaseModel, Field, FiniteFloat, NonNegativeInt

WRITE = "store_write"  # in a `State`: the id of the write that takes effect with it


class Item(BaseModel):
    namespace: list[str]
    key: str
    value: dict[str, Any]
    created_at: datetime
    updated_at: datetime
    score: float | None = None


class Write(BaseModel):
    id: UUID
    namespace: list[str]
    key: str
    value: dict[str, Any] | None  # None deletes the item
    vectors: list[list[FiniteFloat]] = []
    ttl_seconds: float | None = Field(default=None, ge=0, le=10**10)
    replaces: UUID | None = None  # an earlier write to this namespace, whose item goes if that write created it


class Page(BaseModel):
    limit: NonNegativeInt = 10
    offset: NonNegativeInt = 0


class Search(Page):
    """Asks for the items in a namespace and those below it, or with a `key` for one item."""

    namespace: list[str]
    key: str | None = None
    filter: dict[str, Any] = {}
    vector: list[FiniteFloat] = []  # to rank them by
    refresh: bool = False  # whether the time to live of those found begins again


class Listing(Page):
    """Asks for the namespaces that hold items. `*` in a pattern stands for any label."""

    prefixes: list[list[str]] = []
    suffixes: list[list[str]] = []
    depth: NonNegativeInt | None = None
