"""What a confined process may reach, as plain data. It holds no secret."""

# Paths are strings here, since this is on the way of every runner's start, and pathlib is slow.
# ruff: noqa: PTH109, PTH114, PTH115, PTH116, PTH118

import json
import os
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
    return next((paths[folder] for folder in above(path) if folder in paths), Access.WRITE)


def changes(paths: dict[str, Access]) -> dict[str, Access]:
    """Return the rules that make a difference, outer ones first."""
    return {path: paths[path] for path in sorted(paths) if paths[path] != inherited(paths, path)}


def resolve(path: str, links: dict[str, str]) -> str:
    """Return the real path, and add the links on the way there to `links`. Raises `OSError` if there is none."""
    os.stat(path)  # which also finds a loop of links
    real = "/"
    for part in os.path.join(os.getcwd() if path[0] != "/" else "", path).split("/"):
        folder, real = real, os.path.normpath(os.path.join(real, part))
        if os.path.islink(real):
            links[real] = os.readlink(real)
            real = resolve(os.path.join(folder, links[real]), links)
    return real
