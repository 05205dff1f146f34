"""A workdir as plain data, which is stored: a node for each path, and each file's content as chunks."""

import hashlib
import os
import re
from typing import Annotated, Literal, NamedTuple, Protocol
from urllib.parse import quote_from_bytes, unquote_to_bytes

from pydantic import AfterValidator, BaseModel, Field

from molecule_runtime.spec import Scope

CHUNK_BYTES = 1 << 20  # part of the stored format: a chunk's place in its file follows from it
PACK_BYTES = 4 << 20  # chunks travel and are stored together, up to about this size
MOST_NODES = 100_000
LATEST_NS = 2**63 - 1
_UNSAFE = re.compile("[%\x00-\x1f\udc80-\udcff]")

# `left_out` says only that something stood at the path. It was ignored, or there was no room for it.
Kind = Literal["file", "folder", "link", "left_out"]


def escape(name: str) -> str:
    """Turn a name of the file system, which may be any bytes, into text that can be stored."""
    text = os.fsencode(name).decode(errors="surrogateescape")
    return _UNSAFE.sub(lambda found: quote_from_bytes(found[0].encode(errors="surrogateescape")), text)


def unescape(text: str) -> str:
    return os.fsdecode(unquote_to_bytes(text))


def chunk_id(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _stays_inside(path: str) -> str:
    name = unescape(path)
    if "\0" in name or {"", ".", ".."} & set(name.split("/")) or escape(name) != path:
        raise ValueError("it is no path inside a workdir")
    return path


Digest = Annotated[str, Field(pattern="^[0-9a-f]{32}$")]  # the id of a chunk, or a stamp
EscapedPath = Annotated[str, AfterValidator(_stays_inside)]


class Node(NamedTuple):
    kind: Kind
    mode: Annotated[int, Field(ge=0, le=0o7777)] = 0
    size: Annotated[int, Field(ge=0, lt=2**63)] = 0
    target: Annotated[str, Field(pattern="^[^\x00]*$")] = ""  # of a link, escaped
    chunks: tuple[Digest, ...] = ()
    modified: Annotated[int, Field(ge=0, le=LATEST_NS)] = 0  # in nanoseconds


def same(one: Node | None, other: Node | None) -> bool:
    """Tell whether two nodes differ in nothing but their time."""
    return (one and one[:-1]) == (other and other[:-1])


class Change(BaseModel):
    """What a step did to a workdir."""

    scope: Scope
    base: Digest | None  # the stamp of the revision that the copy was of
    stamp: Digest
    location: str
    nodes: dict[EscapedPath, Node | None]  # None: deleted


class Stored(BaseModel):
    """A workdir's latest revision."""

    stamp: Digest | None = None
    location: str = ""
    nodes: dict[EscapedPath, Node] | None = {}  # None: as in the copy whose stamp was given


class Store(Protocol):
    """Where a turn's workdir is kept."""

    async def open_workdir(self, scope: Scope, stamp: Digest | None) -> Stored: ...

    async def missing_chunks(self, ids: list[str]) -> list[str]: ...

    async def put_chunks(self, chunks: list[bytes]) -> None: ...

    async def group_chunks(self, ids: list[str]) -> list[list[str]]:
        """Sort chunks into the groups in which they are best fetched."""

    async def get_chunks(self, ids: list[str]) -> list[bytes]: ...
