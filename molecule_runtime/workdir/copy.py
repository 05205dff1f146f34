"""What a runner knows of its copy of a workdir."""

from dataclasses import dataclass, field
from pathlib import Path

from molecule_runtime.workdir.nodes import Node
from molecule_runtime.workdir.scanning import Signature
from molecule_runtime.workdir.watching import Watcher


@dataclass
class Copy:
    """A folder, and the revision that it was last known to equal. Paths are as the file system has them."""

    root: Path
    name: str = ""  # of the workdir that it is a copy of
    trusted: bool = False  # its last turn cut no step short, so nothing in it need be undone
    stamp: str | None = None
    nodes: dict[str, Node] = field(default_factory=dict)
    signatures: dict[str, Signature] = field(default_factory=dict)  # of files and links that are as their nodes say
    watcher: Watcher | None = None  # of all changes since the copy was last compared
    unsettled: set[str] = field(default_factory=set)  # the files that had been written a moment before that

    def __contains__(self, path: str) -> bool:
        """Tell whether what is at this path is stored."""
        node = self.nodes.get(path)
        return node is not None and node.kind != "left_out"

    @property
    def size(self) -> int:
        return sum([node.size for node in self.nodes.values()])
