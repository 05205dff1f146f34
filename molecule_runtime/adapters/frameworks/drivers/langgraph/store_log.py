"""Lets a node that runs again meet the store as it did before: it reads what it read, and writes nothing twice."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any
from uuid import UUID

from molecule_runtime.adapters.frameworks.steps import digest
from molecule_runtime.kernel.store import WRITE, Write
from molecule_runtime.kernel.transcript import Entry, State

Record = dict[str, Any]
GENERATED = re.compile(r"[0-9a-f]{8}|\d\d:\d\d:\d\d|\d{6}")  # as in a UUID or the time


class StoreLog:
    """A read is recorded with the next write of its lane, so a node that only reads adds nothing to the transcript."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._reads: defaultdict[str, list[list[Any]]] = defaultdict(list)  # these two as earlier turns made them
        self._writes: defaultdict[str, list[Record]] = defaultdict(list)
        self._held: defaultdict[str, list[list[Any]]] = defaultdict(list)
        for record in (entry.data for entry in entries if isinstance(entry, State) and WRITE in entry.data):
            self._reads[lane := record["lane"]] += record["reads"]
            self._writes[lane] = [*(w for w in self._writes[lane] if w[WRITE] not in record["voids"]), record]

    def recall(self, lane: str, asked: str) -> list[Any] | None:
        """Take what an earlier turn found by this read."""
        reads = self._reads[lane]
        return next((reads.pop(n)[1] for n, (recorded, _) in enumerate(reads) if recorded == asked), None)

    def hold(self, lane: str, asked: str, found: list[Any]) -> list[Any]:
        self._held[lane].append([asked, found])
        return found

    def record_of(self, lane: str, write: Write) -> Record | None:
        """Return what to record of a write, or None if an earlier turn has made it.

        If that turn made it under another random key, `write.replaces` is set, so that the item moves to the new key.
        """
        made = {"namespace": digest(write.namespace), "key": digest(write.key), "value": digest(write.value)}
        generated = write.value is not None and bool(GENERATED.search(write.key))
        earlier = [each for each in self._writes[lane] if each["namespace"] == made["namespace"]]
        voided = [each for each in earlier if each["key"] == made["key"]]
        if voided and voided[0]["value"] == made["value"]:
            self._writes[lane].remove(voided[0])
            return None
        if not voided and write.value is not None:
            alike = [each for each in earlier if each["value"] == made["value"]]
            voided = (alike or [each for each in earlier if generated and each["generated"]])[:1]
            write.replaces = UUID(voided[0][WRITE]) if voided else None
        if voided:  # what the node read of those writes no longer holds, but its other reads do
            self._writes[lane] = [each for each in self._writes[lane] if each not in voided]
            self._reads[lane] = [read for read in self._reads[lane] if not _may_show(read[1], voided[0])]
        voids, reads = [each[WRITE] for each in voided], self._held.pop(lane, [])
        return {"lane": lane, **made, "generated": generated, "voids": voids, "reads": reads}


def _may_show(found: list[Any], write: Record) -> bool:
    """Tell whether what a read found may show this write, or one that it took the place of."""
    if write["value"] == digest(None):
        return not found
    keys = [item["key"] for item in found if isinstance(item, dict) and digest(item["namespace"]) == write["namespace"]]
    return any(digest(key) == write["key"] or (write["generated"] and GENERATED.search(key)) for key in keys)
