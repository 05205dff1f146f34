"""A turn, played by hand, whose steps change its workdir."""

import uuid
from typing import NamedTuple

from django.db import transaction

from delegations import ledger
from delegations.features import workdirs
from delegations.features.workdirs import chunks
from molecule_runtime.workdir.nodes import CHUNK_BYTES, Change, Node, chunk_id, escape
from tests.molecule.console.scene import Playing


class Pieces(NamedTuple):
    node: Node | None
    contents: list[bytes]


class Writing(Playing):
    def __init__(self, workspace, task="work", **options):
        with transaction.atomic():  # or a worker could claim it first
            ledger.submit(workspace.id, task, **options)
            super().__init__(workspace)
        workdirs.open_for(self.delegation, "workspace", None)

    def write(self, files):
        """Two steps: the model calls a tool, and that gives each path its bytes or its node, or None to delete it."""
        self.use("run_code", "{}", "ok")
        self.store(files)

    def store(self, files):
        """Adds the change to the latest entry."""
        pieces = {escape(path): _pieces(value) for path, value in files.items()}
        if contents := [content for each in pieces.values() for content in each.contents]:
            chunks.put(self.delegation.target_id, contents)
        nodes = {path: each.node for path, each in pieces.items()}
        change = Change(scope="workspace", base=None, stamp=uuid.uuid4().hex, location="", nodes=nodes)
        with self.lease.fenced():
            workdirs.commit(self.delegation, self.head.entries - 1, change)


def _pieces(value):
    if not isinstance(value, bytes):
        return Pieces(value, [])
    contents = [value[start : start + CHUNK_BYTES] for start in range(0, len(value), CHUNK_BYTES)]
    return Pieces(Node("file", 0o644, len(value), chunks=tuple(map(chunk_id, contents))), contents)
