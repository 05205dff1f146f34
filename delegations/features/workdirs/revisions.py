"""Gives a turn its workdir, adds a revision for each step that changed it, and undoes steps for a retry."""

import uuid
from collections.abc import Mapping, Sequence
from uuid import UUID

from django.db import transaction
from django.db.models import Q, QuerySet

from delegations.models import Delegation, Snapshot, Workdir, WorkdirFile
from molecule_runtime.spec import Scope
from molecule_runtime.text import clean
from molecule_runtime.workdir.nodes import Change, Node, Stored, same

BATCH = 1000


def open_for(delegation: Delegation, scope: Scope, stamp: str | None) -> Stored:
    """Return the latest revision of the delegation's workdir, without its nodes if it has that stamp."""
    rows = Workdir.objects.filter(pk=_id_for(delegation, scope))
    if not rows.exists():
        return Stored()
    with transaction.atomic():
        if not (workdir := rows.select_for_update().first()):
            return Stored()
        _note_use(workdir, delegation)
    nodes = None if workdir.stamp.hex == stamp else _nodes(workdir.files.at(workdir.revision))
    return Stored.model_construct(stamp=workdir.stamp.hex, location=workdir.location, nodes=nodes)


def commit(delegation: Delegation, position: int, change: Change) -> None:
    """Add the revision that the entry at `position` made. Call it in the transaction that stores that entry."""
    workdir, _ = Workdir.objects.select_for_update().get_or_create(
        id=_id_for(delegation, change.scope), defaults={"workspace_id": delegation.target_id, "scope": change.scope}
    )
    if delegation.snapshots.filter(position=position).exists():  # the answer to an earlier commit was lost
        return
    alone = change.base == (workdir.stamp.hex if workdir.revision else None)
    workdir.location = clean(change.location)
    _revise(workdir, change.nodes, change.stamp if alone else uuid.uuid4().hex)
    Snapshot.objects.create(workdir=workdir, revision=workdir.revision, delegation=delegation, position=position)


def rewind(old: Delegation, new: Delegation, kept: Sequence[int]) -> None:
    """Give a retry the files of the entries that it keeps, which `kept` lists by their places in the old transcript.

    What the other entries changed is undone, but for the paths that other work has changed since.
    """
    if not (snapshots := list(old.snapshots.order_by("revision"))):
        return
    workdir = Workdir.objects.select_for_update().get(pk=snapshots[0].workdir_id)
    if not new.replaces and _id_for(new, workdir.scope) != workdir.id:
        return
    places = {place: position for position, place in enumerate(kept)}
    dropped = [each.revision for each in snapshots if each.position is not None and each.position not in places]
    if undoing := _undoing_for(old, workdir, dropped):
        _revise(workdir, undoing, uuid.uuid4().hex)
    Snapshot.objects.bulk_create(
        Snapshot(
            workdir=workdir,
            revision=each.revision,
            delegation=new,
            position=None if each.position is None else places[each.position],
        )
        for each in snapshots
        if not dropped or each.revision < dropped[0]
    )
    _note_use(workdir, new)


def _id_for(delegation: Delegation, scope: str) -> UUID:
    """Work stays with the workdir that it began in, even if the scope has been changed since."""
    may_have_begun = delegation.turns > 1 or delegation.replaces
    if may_have_begun and (begun := delegation.snapshots.values_list("workdir", flat=True).first()):
        return begun
    names = {"delegation": str(delegation.id), "conversation": f"{delegation.source_id}/{delegation.conversation}"}
    return uuid.uuid5(delegation.target_id, f"workdir/{scope}/{names.get(scope, '')}")


def _note_use(workdir: Workdir, delegation: Delegation) -> None:
    if not delegation.snapshots.filter(revision=workdir.revision).exists():
        Snapshot.objects.create(workdir=workdir, revision=workdir.revision, delegation=delegation)


def _revise(workdir: Workdir, nodes: Mapping[str, Node | None], stamp: str) -> None:
    workdir.revision, workdir.stamp = workdir.revision + 1, UUID(stamp)
    workdir.save()
    paths = list(nodes)
    for start in range(0, len(paths), BATCH):
        keys = {path: uuid.uuid5(workdir.id, path) for path in paths[start : start + BATCH]}
        WorkdirFile.objects.filter(key__in=keys.values(), until=None).update(until=workdir.revision)
        WorkdirFile.objects.bulk_create(
            WorkdirFile(workdir=workdir, path=path, key=key, since=workdir.revision, **node._asdict())
            for path, key in keys.items()
            if (node := nodes[path])
        )


def _undoing_for(old: Delegation, workdir: Workdir, revisions: Sequence[int]) -> dict[str, Node | None]:
    """Return the nodes that undo a delegation's revisions. If other work built on them, repositories stay whole."""
    if not revisions:
        return {}
    steps = workdir.snapshots.exclude(position=None)
    if not steps.filter(revision__gt=revisions[0]).exclude(delegation__in=[old.id, *old.replaces]).exists():
        return _undoing(workdir, revisions)
    cloned = old.entries.filter(position=0, kind="state").exists()
    clone = set(steps.filter(delegation=old, position=0).values_list("revision", flat=True)) if cloned else set()
    nodes = _undoing(workdir, [revision for revision in revisions if revision not in clone])
    return {path: node for path, node in nodes.items() if ".git" not in path.split("/")}


def _undoing(workdir: Workdir, revisions: Sequence[int]) -> dict[str, Node | None]:
    """Return the nodes that undo these revisions, as `git revert` would, passing over each conflict."""
    touched = workdir.files.filter(Q(since__in=revisions) | Q(until__in=revisions))
    present = _nodes(WorkdirFile.objects.filter(until=None, key__in=touched.values("key")))
    undone: dict[str, Node | None] = dict(present)
    for revision in reversed(revisions):
        before, after = _nodes(workdir.files.filter(until=revision)), _nodes(workdir.files.filter(since=revision))
        undone |= {path: before.get(path) for path in before | after if same(undone.get(path), after.get(path))}
    return {path: node for path, node in undone.items() if not same(node, present.get(path))}


def _nodes(files: QuerySet[WorkdirFile]) -> dict[str, Node]:
    return {
        path: Node(kind, mode, size, target, tuple(chunk.hex for chunk in chunks), modified)
        for path, kind, mode, size, target, chunks, modified in files.values_list("path", *Node._fields)
    }
