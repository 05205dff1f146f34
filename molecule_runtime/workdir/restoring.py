"""Makes a copy equal to a stored revision."""

import os
import stat
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import ExitStack

from molecule_runtime.workdir import scanning
from molecule_runtime.workdir.copy import Copy
from molecule_runtime.workdir.nodes import CHUNK_BYTES, Node, same, unescape

FOLDER = Node("folder", 0o755)


class Restoration:
    """Call `prepare`, `write` each chunk that `places` then lists, and `finish`. All three block."""

    def __init__(self, copy: Copy, nodes: Mapping[str, Node]) -> None:
        self.copy, self.wanted = copy, Copy(copy.root, nodes=_as_a_tree(nodes))
        self.places: defaultdict[str, list[tuple[str, int]]] = defaultdict(list)  # by chunk: file and offset
        self.absent: list[str] = []  # what was left out of the revision, and is not in the copy either
        self._unfinished: list[str] = []

    def prepare(self) -> None:
        """Delete what must not be there, and make what is missing, with no content yet."""
        self.copy.watcher = None
        present = self._clear()
        for path, node in self.wanted.nodes.items():
            place = self.copy.root / path
            if path in present:
                continue
            if node.kind == "left_out":
                self.absent.append(path)
                continue
            self._unfinished.append(path)
            if node.kind == "folder":
                place.mkdir(exist_ok=True)
                place.chmod(stat.S_IRWXU)
            elif node.kind == "link":
                os.symlink(unescape(node.target), place)  # noqa: PTH211
            else:
                place.touch(0o600, exist_ok=False)
                for number, key in enumerate(node.chunks):
                    self.places[key].append((path, number * CHUNK_BYTES))

    def write(self, chunks: Iterable[tuple[str, bytes]]) -> None:
        for key, content in chunks:
            for path, offset in self.places.pop(key):
                with (self.copy.root / path).open("r+b") as file:
                    file.seek(offset)
                    file.write(content)

    def finish(self, stamp: str | None) -> None:
        statuses = {}
        for path in reversed(self._unfinished):  # a folder may shut us out
            place, node = self.copy.root / path, self.wanted.nodes[path]
            if node.kind == "file":
                os.utime(place, ns=(node.modified, node.modified))
            if node.kind != "link":
                place.chmod(node.mode)
            statuses[path] = place.lstat()
        settled = {path: scanning.signature(each) for path, each in statuses.items() if scanning.is_settled(each)}
        self.copy.stamp, self.copy.nodes, self.copy.signatures = (
            stamp,
            self.wanted.nodes,
            self.wanted.signatures | settled,
        )

    def _clear(self) -> set[str]:
        """Delete all that is not as wanted, and return the paths that need no more work."""
        copy, wanted = self.copy, self.wanted
        valid = {p: s for p, s in copy.signatures.items() if same(copy.nodes[p], wanted.nodes.get(p))}
        changed, unchanged, unknown = scanning.scan(copy.root, valid, lambda path, _: path not in wanted, ExitStack())
        wanted.signatures = {path: valid[path] for path in unchanged}
        present = {*unchanged, *(path for path in unknown if path in wanted.nodes and path not in wanted)}
        for path, status in changed.items():
            node = wanted.nodes[path]
            if not (stat.S_ISDIR(status.st_mode) and node.kind == "folder"):
                unknown.append(path)
            elif stat.S_IMODE(status.st_mode) == node.mode and node.mode & stat.S_IRWXU == stat.S_IRWXU:
                present.add(path)
            else:
                (copy.root / path).chmod(stat.S_IRWXU)
        for path in sorted(set(unknown) - present):
            scanning.remove(copy.root / path)
        return present


def _as_a_tree(nodes: Mapping[str, Node]) -> dict[str, Node]:
    """Put each folder before what is in it, and see that nothing lies under a link or a file.

    A revision can lack a folder, when a retry has undone the step that made it and other work had used it.
    """
    tree: dict[str, Node] = {}

    def is_folder(path: str) -> bool:
        if path and path not in tree and is_folder(path.rpartition("/")[0]):
            tree[path] = FOLDER
        return not path or (path in tree and tree[path].kind == "folder")

    for path in sorted(nodes):
        if is_folder(path.rpartition("/")[0]):
            tree[path] = nodes[path]
    return tree
