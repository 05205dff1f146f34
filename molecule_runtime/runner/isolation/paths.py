"""Finds the real paths of files, and the symbolic links on the way to them."""

# Paths are strings here, since this is on the way of every runner's start, and pathlib is slow.
# ruff: noqa: PTH115, PTH118

import errno
import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


class Resolver:
    """Remembers what it has looked at, so it is for one moment's use."""

    def __init__(self) -> None:
        self.links: dict[str, str] = {}
        self._real = {"": "/"}

    def existing(self, paths: Iterable[str | Path]) -> list[str]:
        """Return the real paths of those that exist."""
        found = []
        for path in map(str, paths):
            with suppress(OSError, ValueError):
                found.append(self._resolve(path if path.startswith("/") else f"{Path.cwd()}/{path}"))
        return found

    def _resolve(self, path: str) -> str:
        if path not in self._real:
            self._real[path] = ""
            folder, _, name = path.rpartition("/")
            real = os.path.normpath(os.path.join(folder := self._resolve(folder), name))
            if stat.S_ISLNK(os.lstat(real).st_mode):
                self.links[real] = os.readlink(real)
                real = self._resolve(os.path.join(folder, self.links[real]))
            self._real[path] = real
        if not self._real[path]:  # it was not found, or is part of a loop of links
            raise FileNotFoundError(errno.ENOENT, path)
        return self._real[path]
