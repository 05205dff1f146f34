"""Finds how a copy differs from the revision that it was last known to equal."""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack

from molecule_runtime.workdir import scanning
from molecule_runtime.workdir.copy import Copy
from molecule_runtime.workdir.nodes import LATEST_NS, MOST_NODES, PACK_BYTES, Node, chunk_id, escape, same
from molecule_runtime.workdir.watching import Watcher

LEFT_OUT = Node("left_out")
MOST_CHUNKS_AT_ONCE = 2000
WATCH_ABOVE = 2000  # nodes; it takes about 10 ms to look at that many


class Difference:
    """Its fields are filled in while `contents` is read to its end, which blocks."""

    def __init__(
        self,
        copy: Copy,
        ignores: Callable[[str], bool],
        room: int,
        *,
        ignores_stored: bool = False,
        thorough: bool = False,
    ) -> None:
        self.copy, self.ignores, self.room, self.ignores_stored = copy, ignores, room, ignores_stored
        self.thorough = thorough or ignores_stored  # every file is looked at, whatever the watcher says
        self.nodes: dict[str, Node | None] = {}
        self.size = self.count = 0  # of all that is not ignored
        self.no_room_for: list[str] = []
        self._signatures: dict[str, scanning.Signature] = {}
        self._unsettled: set[str] = set()
        self._watcher: Watcher | None = None

    def contents(self) -> Iterator[dict[str, bytes]]:
        """Yield the chunks of the files that have changed, by id, a pack at a time."""
        pack: dict[str, bytes] = {}
        size = 0
        for key, content in self._compare():
            pack[key], size = content, size + len(content)
            if size >= PACK_BYTES or len(pack) >= MOST_CHUNKS_AT_ONCE:
                yield pack
                pack, size = {}, 0
        if pack:
            yield pack

    def apply(self) -> None:
        """Note in the copy that the difference is stored."""
        for path, node in self.nodes.items():
            self.copy.signatures.pop(path, None)
            if node:
                self.copy.nodes[path] = node
            else:
                del self.copy.nodes[path]
        self.copy.signatures |= self._signatures
        self.copy.unsettled, self.copy.watcher = self._unsettled, self._watcher

    def _compare(self) -> Iterator[tuple[str, bytes]]:
        copy = self.copy
        with ExitStack() as unlocked:
            changed, unchanged, left_out = self._list(unlocked)
            for path in set(copy.nodes).difference(unchanged, changed, left_out):
                self._set(path, None)
            for path in left_out[:MOST_NODES]:
                self._set(path, LEFT_OUT)
            for path in self._fitting(changed, unchanged):
                try:
                    yield from self._read(path, changed[path], unlocked)
                except OSError as error:
                    if error.errno not in scanning.UNREADABLE:
                        raise
                    self._set(path, LEFT_OUT)

    def _list(self, unlocked: ExitStack) -> scanning.Listing:
        copy = self.copy
        self._watcher, copy.watcher = copy.watcher, None  # it goes back with `apply`, since its events are used up
        touched = self._watcher.touched() if self._watcher else None
        if touched is not None and not self.thorough and (listing := self._look_at(touched | copy.unsettled)):
            return listing
        if self.ignores_stored:
            copy.signatures = {path: each for path, each in copy.signatures.items() if not self.ignores(path)}
        self._watcher = self._watcher or (Watcher() if len(copy.nodes) >= WATCH_ABOVE else None)
        return scanning.scan(copy.root, copy.signatures, self._leaves_out, unlocked, self._watcher)

    def _look_at(self, paths: set[str]) -> scanning.Listing | None:
        """List the copy as if only these files could have changed. Returns None if that is not safe to assume."""
        listing = scanning.Listing({}, list(self.copy.nodes.keys() - paths), [])
        for path in paths:
            try:
                status = os.lstat(f"{self.copy.root}/{path}")
            except FileNotFoundError:
                continue
            except OSError:
                return None
            if not stat.S_ISREG(status.st_mode) or status.st_nlink > 1:  # a write shows under one of its names only
                return None
            if self.copy.signatures.get(path) == scanning.signature(status):
                listing.unchanged.append(path)
            elif self._leaves_out(path, False):
                listing.left_out.append(path)
            else:
                listing.changed[path] = status
        return listing

    def _leaves_out(self, path: str, is_folder: bool) -> bool:
        """As in git, a path that is stored already is not ignored."""
        return (self.ignores_stored or path not in self.copy) and self.ignores(path + "/" * is_folder)

    def _fitting(self, found: dict[str, os.stat_result], unchanged: list[str]) -> list[str]:
        """Return the changed paths that there is room for. The largest files, and the deepest new paths, go first."""
        changed, nodes = list(found), self.copy.nodes
        self.size = sum(map(_size, found.values())) + sum([nodes[path].size for path in unchanged])
        self.count = len(changed) + len(unchanged)
        new = sorted((path for path in changed if path not in self.copy), key=lambda path: path.count("/"))
        too_many = set(new[max(MOST_NODES - (self.count - len(new)), 0) :])
        changed = sorted((path for path in changed if path not in too_many), key=lambda path: _size(found[path]))
        size = self.size - sum(_size(found[path]) for path in too_many)
        while size > self.room and changed and _size(found[changed[-1]]):
            size -= _size(found[changed[-1]])
            self.no_room_for.append(changed.pop())
            self._set(self.no_room_for[-1], LEFT_OUT)
        self.no_room_for += sorted(too_many)
        return sorted(changed)

    def _read(self, path: str, status: os.stat_result, unlocked: ExitStack) -> Iterator[tuple[str, bytes]]:
        place, mode, settled = self.copy.root / path, stat.S_IMODE(status.st_mode), scanning.is_settled(status)
        if stat.S_ISDIR(status.st_mode):
            self._set(path, Node("folder", mode))
        elif stat.S_ISLNK(status.st_mode):
            self._set(path, Node("link", target=escape(os.readlink(place))))  # noqa: PTH115 (`Path` would tidy it)
        else:
            scanning.unlock(place, status, stat.S_IRUSR, unlocked)
            stored, chunks, size = set(self.copy.nodes.get(path, LEFT_OUT).chunks), [], 0
            for content in scanning.read(place, status.st_size):
                chunks.append(key := chunk_id(content))
                size += len(content)
                if key not in stored:
                    yield key, content
            modified = min(max(status.st_mtime_ns, 0), LATEST_NS)
            self._set(path, Node("file", mode, size, chunks=tuple(chunks), modified=modified))
        if settled:
            self._signatures[path] = scanning.signature(status)
        elif stat.S_ISREG(status.st_mode):
            self._unsettled.add(path)

    def _set(self, path: str, node: Node | None) -> None:
        if not same(node, self.copy.nodes.get(path)):
            self.nodes[path] = node


def _size(status: os.stat_result) -> int:
    return status.st_size if stat.S_ISREG(status.st_mode) else 0
