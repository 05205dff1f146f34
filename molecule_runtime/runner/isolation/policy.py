"""What a confined process may reach, as plain data. It holds no secret."""

import json
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Self


class Access(StrEnum):
    NONE = "none"
    READ = "read"
    WRITE = "write"


@dataclass(frozen=True, kw_only=True)
class Policy:
    """The default confines nothing."""

    paths: dict[str, Access] = field(default_factory=dict)  # real paths; the nearest one above a file decides
    links: dict[str, str] = field(default_factory=dict)  # the symbolic links by which they were named
    hosts: list[str] | None = None  # None: the whole network
    scratch: list[str] = field(default_factory=list)  # paths at which it finds an empty folder of its own
    namespaces: bool = False
    landlock: int = 0  # the version of its interface

    @property
    def strict(self) -> bool:
        return self.hosts is not None

    def dump(self) -> str:
        return json.dumps(vars(self))

    @classmethod
    def load(cls, text: str | bytes) -> Self:
        fields = json.loads(text)
        return cls(**fields | {"paths": {path: Access(access) for path, access in fields["paths"].items()}})


def above(path: str) -> list[str]:
    """List the folders that hold a path, the nearest first."""
    found = []
    while path != "/":
        found.append(path := path.rpartition("/")[0] or "/")
    return found


def inherited(paths: dict[str, Access], path: str) -> Access:
    """Return the access that a path would have without a rule of its own."""
    while path != "/":
        if (path := path.rpartition("/")[0] or "/") in paths:
            return paths[path]
    return Access.WRITE


def changes(paths: dict[str, Access]) -> dict[str, Access]:
    """Return the rules that make a difference, outer ones first."""
    return {path: paths[path] for path in sorted(paths) if paths[path] != inherited(paths, path)}
