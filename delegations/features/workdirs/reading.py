"""Shows a delegation's workdir: its files as of a step, what each step changed, and the files' bytes."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote
from uuid import UUID

from django.db.models import Min, QuerySet

from delegations.features.workdirs import chunks
from delegations.models import Delegation, Snapshot, WorkdirFile
from molecule_runtime.kernel.rewinding import STEPS
from molecule_runtime.workdir.nodes import CHUNK_BYTES, PACK_BYTES
from workspaces.errors import NotFound, Refused
from workspaces.infrastructure import sql

# A path whose node got only a new time is no change, and nor is the coming and going of what is left out.
_CHANGES = """
SELECT s.id AS snapshot_id, s.position, c.* FROM delegations_snapshot s, LATERAL (
    SELECT path, max(id) FILTER (WHERE old) AS old_id, max(id) FILTER (WHERE NOT old) AS new_id,
        CASE WHEN bool_and(old) THEN 'deleted' WHEN bool_or(old) THEN 'changed' ELSE 'added' END AS change,
        coalesce(max(kind) FILTER (WHERE NOT old), max(kind)) AS kind,
        coalesce(max(size) FILTER (WHERE NOT old), max(size)) AS size
    FROM (
        SELECT *, false AS old FROM delegations_workdirfile WHERE workdir_id = s.workdir_id AND since = s.revision
        UNION ALL
        SELECT *, true FROM delegations_workdirfile WHERE workdir_id = s.workdir_id AND until = s.revision
    ) f
    GROUP BY path
    HAVING bool_or(kind <> 'left_out') AND (
        count(*) = 1 OR min(kind) <> max(kind) OR min(mode) <> max(mode) OR min(target) <> max(target)
        OR min(chunks) <> max(chunks)
    )
) c WHERE s.id = ANY(%(snapshots)s)
"""
_IN_GIT = "('/' || path) LIKE '%%/.git/%%'"
_PAGE = f"""
SELECT * FROM ({_CHANGES}) c ORDER BY position, {_IN_GIT}, path OFFSET %(start)s LIMIT %(count)s
"""
_SUMMARIES = f"""
SELECT snapshot_id, count(*) FILTER (WHERE change = 'added') AS added,
    count(*) FILTER (WHERE change = 'changed') AS changed, count(*) FILTER (WHERE change = 'deleted') AS deleted,
    (array_agg(path ORDER BY {_IN_GIT}, kind = 'folder', path))[:3] AS paths
FROM ({_CHANGES}) c GROUP BY snapshot_id
"""


class Summary(NamedTuple):
    """How many paths a snapshot changed, and the first few."""

    added: int
    changed: int
    deleted: int
    paths: list[str]


def readable(path: str) -> str:
    """Turn an escaped path into text for people. Bytes that are no UTF-8 become U+FFFD."""
    return unquote(path)


def files_of(delegation: Delegation, step: int | None = None) -> QuerySet[WorkdirFile]:
    """Return the files as they stood after that many steps, counted as a retry counts, or else after the last."""
    snapshots = delegation.snapshots.all()
    if step is not None and (later := _made_after(delegation, step).aggregate(first=Min("revision"))["first"]):
        snapshots = snapshots.filter(revision__lt=later)
    if not (latest := snapshots.order_by("revision").last()):
        return WorkdirFile.objects.none()
    return WorkdirFile.objects.at(latest.revision).filter(workdir=latest.workdir_id)


def find(files: QuerySet[WorkdirFile], path: str) -> WorkdirFile:
    """Return the file at an escaped path. Nothing else has bytes: a link is never followed."""
    if not (file := files.filter(path=path).first()):
        raise NotFound(f"The workdir has no file {readable(path)}.")
    if file.kind != "file":
        what = {"folder": "a folder", "link": f"a link to {readable(file.target)}, and links are not followed"}
        raise NotFound(f"{readable(path)} is {what.get(file.kind, 'left out of what is stored')}.")
    return file


def content(workspace_id: UUID, file: WorkdirFile) -> Iterator[bytes]:
    """Yield a file's bytes, a few megabytes at a time, and hold no database connection in between."""
    at_once = PACK_BYTES // CHUNK_BYTES
    for start in range(0, len(file.chunks), at_once):
        try:
            yield b"".join(chunks.get(workspace_id, file.chunks[start : start + at_once]))
        except FileNotFoundError:
            why = "is not in storage, or is damaged; web and workers must share one storage"
            raise NotFound(f"The file {readable(file.path)} {why}.") from None


def snapshots_of(delegation: Delegation, step: int | None = None) -> QuerySet[Snapshot]:
    """Return the snapshots that one of its steps made, or that any did."""
    if step is None or not (step or step_positions(delegation)):  # work can store files and finish no step
        return _made_after(delegation, 0)
    later = _made_after(delegation, step)
    return _made_after(delegation, max(step - 1, 0)).exclude(pk__in=later)


def changes(snapshots: Collection[int], start: int, count: int) -> list[Any]:
    """Return a page of what these snapshots added, changed and deleted, in order, and with git's own files last."""
    return sql.execute(_PAGE, {"snapshots": list(snapshots), "start": start, "count": count})


def summaries(snapshots: Collection[int]) -> dict[int, Summary]:
    found = {row.snapshot_id: Summary(*row[1:]) for row in sql.execute(_SUMMARIES, {"snapshots": list(snapshots)})}
    return {snapshot: found.get(snapshot, Summary(0, 0, 0, [])) for snapshot in snapshots}


def step_positions(delegation: Delegation) -> list[int]:
    """Return the place in the transcript of each finished step."""
    return list(delegation.entries.filter(kind__in=STEPS).order_by("position").values_list("position", flat=True))


def _made_after(delegation: Delegation, step: int) -> QuerySet[Snapshot]:
    """Return the snapshots that a retry from this step would undo."""
    made = delegation.snapshots.exclude(position=None)
    if not step:
        return made
    if step > len(positions := step_positions(delegation)):
        raise Refused(f"step: This delegation has finished only {len(positions)} steps.")
    return made.filter(position__gt=positions[step - 1]) if step < len(positions) else made.none()
