"""Deletes the files that no delegation can show any more, and then their bytes."""

import time
from collections.abc import Iterable, Iterator
from itertools import takewhile
from uuid import UUID, uuid5

from django.core.files.storage import default_storage
from django.db import transaction
from django.db.models import Case, Exists, F, IntegerField, Min, OuterRef, QuerySet, When

from delegations.features.workdirs import chunks
from delegations.models import Pack, Snapshot, Turn, Workdir
from workspaces.infrastructure import sql
from workspaces.infrastructure.periodic import Tally, each
from workspaces.infrastructure.storage import backups

BATCH = 500

_DELETE_FILES = """
WITH gone AS (
    DELETE FROM delegations_workdirfile WHERE workdir_id = %(workdir)s AND (%(all)s OR until < %(oldest)s)
    RETURNING chunks
)
UPDATE delegations_pack SET checked = false WHERE id IN (
    SELECT pack_id FROM delegations_chunk
    WHERE id IN (SELECT unnest(chunks) FROM gone) AND workspace_id = coalesce(%(workspace)s, workspace_id)
)
"""
_USED = """
SELECT c.id, c.size FROM delegations_chunk c WHERE c.pack_id = %(pack)s AND EXISTS (
    SELECT FROM delegations_workdirfile f JOIN delegations_workdir w ON w.id = f.workdir_id
    WHERE f.chunks @> ARRAY[c.id] AND w.workspace_id = c.workspace_id
)
"""


def prune(seconds: float) -> Tally:
    """Make one pass, with about that long for the rows and for the bytes. Counts the packs deleted."""
    shortened = Snapshot.objects.filter(delegation=None).values_list("workdir", flat=True)
    purged = Workdir.objects.filter(workspace=None).values_list("id", flat=True)
    trimmed = each(_within(seconds, {*shortened[:BATCH], *purged[:BATCH]}), _trim)
    packs = _unwanted().order_by("?").values_list("id", flat=True)  # so that those that always fail hide no others
    checked = each(_within(seconds, packs[:BATCH]), _check)
    return Tally(checked.done, trimmed.errors + checked.errors)


def _within(seconds: float, ids: Iterable[UUID]) -> Iterator[UUID]:
    stop_at = time.monotonic() + seconds
    return takewhile(lambda _: time.monotonic() < stop_at, ids)


@transaction.atomic
def _trim(workdir_id: UUID) -> None:
    """Delete the revisions before the oldest that a delegation has. A workspace's own workdir keeps its latest."""
    if not (workdir := Workdir.objects.select_for_update(skip_locked=True).filter(pk=workdir_id).first()):
        return
    workdir.snapshots.filter(delegation=None).delete()
    # A step also needs what it replaced, to show its change and to be undone.
    first_needed = Min(
        Case(When(position=None, then=F("revision") + 1), default=F("revision"), output_field=IntegerField())
    )
    oldest = workdir.snapshots.aggregate(oldest=first_needed)["oldest"]
    unused = workdir.workspace_id is None or (oldest is None and workdir.scope != "workspace")
    params = {"workdir": workdir.id, "workspace": workdir.workspace_id, "all": unused}
    sql.execute(_DELETE_FILES, params | {"oldest": oldest or workdir.revision + 1})
    if unused:
        workdir.delete()


def _unwanted() -> QuerySet[Pack]:
    """The unchecked packs that no running turn may be about to refer to."""
    turns = Turn.objects.open().filter(workspace=OuterRef("workspace_id"), started_at__lte=OuterRef("wanted_at"))
    return Pack.objects.filter(~Exists(turns), checked=False)


def _check(pack_id: UUID) -> bool:
    """Keep a pack if all of it is used. Otherwise delete it, after moving what is used to a new one."""
    with transaction.atomic():
        if not (pack := _unwanted().select_for_update(skip_locked=True).filter(pk=pack_id).first()):
            return False
        used = {row.id: row.size for row in sql.execute(_USED, {"pack": pack.id})}
        if sum(used.values()) == pack.size:
            Pack.objects.filter(pk=pack.id).update(checked=True)
            return False
        if not backups.allow_deleting():
            return False
        if used:
            _move(pack, list(used))
        pack.chunks.all().delete()
    default_storage.delete(pack.path)  # only now, since a rollback would have brought its chunks back
    pack.delete()
    return True


def _move(old: Pack, ids: list[UUID]) -> None:
    contents = dict(zip(ids, chunks.get(old.workspace_id, ids), strict=True))
    size = sum(map(len, contents.values()))
    # With this id it takes the place of the bytes that a pass may have left by crashing here.
    new = Pack.objects.create(id=uuid5(old.id, "rest"), workspace_id=old.workspace_id, size=size)
    chunks.fill(new, contents)
