"""What the console shows of a workdir: a page of its files, and the changes of a step with their diffs."""

import difflib
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

from django.core.cache import cache
from django.core.paginator import Page, Paginator
from django.db.models import Q

from delegations.features.workdirs import chunks, reading
from delegations.models import Delegation, Snapshot, WorkdirFile

FILES_A_PAGE = 30
CHANGES_A_PAGE = 25
DIFFED_BYTES, DIFFED_LINES = 100_000, 2000
SHOWN_LINES = 400
IN_GIT = Q(path__startswith=".git/") | Q(path__contains="/.git/")
TONES = {"+": "good", "-": "bad", "@": "busy"}


@dataclass
class Change:
    path: str
    change: str
    note: str = ""
    lines: list[tuple[str, str]] = field(default_factory=list)  # of its diff, each after its tone


def files(delegation: Delegation, number: str | None, with_git: bool) -> "Page[WorkdirFile]":
    rows = reading.files_of(delegation).defer("chunks").order_by("path")
    return Paginator(rows if with_git else rows.exclude(IN_GIT), FILES_A_PAGE).get_page(number)


def summaries(snapshots: Collection[int]) -> dict[int, reading.Summary]:
    """Sum up each snapshot. It never changes, and a page that follows running work asks twice a second."""
    keys = {snapshot: f"snapshot-{snapshot}" for snapshot in snapshots}
    known = cache.get_many(keys.values())
    if new := [snapshot for snapshot, key in keys.items() if key not in known]:
        cache.set_many(fresh := {keys[snapshot]: summary for snapshot, summary in reading.summaries(new).items()})
        known |= fresh
    return {snapshot: known[key] for snapshot, key in keys.items()}


def changes(workspace_id: UUID, snapshot: Snapshot, number: str | None) -> tuple["Page[int]", list[Change]]:
    """Return a page of a snapshot's changes."""
    summary = summaries([snapshot.id])[snapshot.id]
    page = Paginator(range(summary.added + summary.changed + summary.deleted), CHANGES_A_PAGE).get_page(number)
    rows = reading.changes([snapshot.id], (page.number - 1) * CHANGES_A_PAGE, CHANGES_A_PAGE)
    nodes = WorkdirFile.objects.in_bulk([key for row in rows for key in (row.old_id, row.new_id) if key])
    small = [key for node in nodes.values() if node.size <= DIFFED_BYTES for key in node.chunks]
    contents = dict(zip(small, chunks.get(workspace_id, small), strict=True))
    return page, [_change(row, nodes.get(row.old_id), nodes.get(row.new_id), contents) for row in rows]


def _change(row: Any, old: WorkdirFile | None, new: WorkdirFile | None, contents: dict[UUID, bytes]) -> Change:
    change = Change(row.path, row.change)
    if row.kind != "file":
        target = new or old
        change.note = f"link to {reading.readable(target.target)}" if target and target.target else row.kind
        change.note = change.note.replace("left_out", "left out")
    elif old and new and old.kind == new.kind and old.chunks == new.chunks:
        change.note = f"mode {old.mode:o} → {new.mode:o}"
    elif (before := _lines(old, contents)) is None or (after := _lines(new, contents)) is None:
        change.note = "binary, or too large for a diff"
    else:
        lines = [line.rstrip("\r\n") for line in difflib.unified_diff(before, after)][2:]
        change.lines = [(TONES.get(line[0], ""), line) for line in lines[:SHOWN_LINES]]
        if len(lines) > SHOWN_LINES:
            change.note = f"the first {SHOWN_LINES} of {len(lines):,} lines"
    return change


def _lines(file: WorkdirFile | None, contents: dict[UUID, bytes]) -> list[str] | None:
    """Return the lines of a small text file, and None for any other."""
    if file is None:
        return []
    if file.size > DIFFED_BYTES or b"\0" in (content := b"".join(contents[key] for key in file.chunks)):
        return None
    try:
        lines = content.decode().splitlines(keepends=True)
    except UnicodeDecodeError:
        return None
    return lines if len(lines) <= DIFFED_LINES else None
