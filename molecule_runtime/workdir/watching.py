"""Has Linux say which files of a large workdir were touched, so that a step need not look at them all."""

import ctypes
import os
import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# From inotify(7).
MODIFY, ATTRIB, CLOSE, OPEN, MOVE, CREATE, DELETE = 0x2, 0x4, 0x18, 0x20, 0xC0, 0x100, 0x200
SELF_GONE, ONLY_FOLDER, NO_FOLLOW, IS_FOLDER = 0xC00, 0x1000000, 0x2000000, 0x40000000
WATCHED = MODIFY | ATTRIB | CLOSE | OPEN | MOVE | CREATE | DELETE | SELF_GONE | ONLY_FOLDER | NO_FOLLOW
EVENT = struct.Struct("iIII")


class Watcher:
    """Only saves work: whenever it cannot tell, because of the host or of what happened, it says so."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None)
        create = getattr(self._libc, "inotify_init1", None)
        fd = create(os.O_NONBLOCK | os.O_CLOEXEC) if create else -1
        self._events = os.fdopen(fd, "rb", buffering=0) if fd >= 0 else None
        self._prefixes: dict[int, str] = {}
        self._open = Counter[str]()  # a write through a mapping makes no event

    def add(self, root: Path, folder: str) -> None:
        """Watch a folder. Call this before you list it."""
        if self._events:
            watch = self._libc.inotify_add_watch(self._events.fileno(), os.fsencode(root / folder), WATCHED)
            self._prefixes[watch] = folder and f"{folder}/"
            if watch < 0:
                self.close()

    def touched(self) -> set[str] | None:
        """Return the files that may have changed since the last call, or None if anything may have."""
        paths, can_tell = set(self._open), self._events is not None
        for watch, mask, name in self._read():
            if mask & IS_FOLDER and mask & (OPEN | CLOSE):
                continue
            if mask & IS_FOLDER or not name or watch not in self._prefixes:  # also when events were lost
                can_tell = False
                continue
            paths.add(path := self._prefixes[watch] + name)
            self._open[path] += bool(mask & OPEN) - bool(mask & CLOSE)
            if self._open[path] <= 0 or mask & DELETE:
                del self._open[path]
        return paths if can_tell else None

    def close(self) -> None:
        if self._events:
            self._events.close()
            self._events = None

    def _read(self) -> Iterator[tuple[int, int, str]]:
        with suppress(BlockingIOError):
            # Bounded, since a program may make events as fast as they are read. The queue holds fewer than these.
            for _ in range(256 if self._events else 0):
                data, at = os.read(self._events.fileno(), 65536), 0  # type: ignore[union-attr]
                while at < len(data):
                    watch, mask, _, size = EVENT.unpack_from(data, at)
                    at += EVENT.size + size
                    yield watch, mask, os.fsdecode(data[at - size : at].rstrip(b"\0"))
            yield -1, 0, ""
