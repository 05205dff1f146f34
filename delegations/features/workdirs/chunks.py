"""Stores the content of workdirs' files, once for each workspace, in packs."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import accumulate
from uuid import UUID

from django.core.files.base import ContentFile
from django.core.files.storage import default_storage
from django.db import transaction
from django.db.models import QuerySet
from django.db.models.functions import Now

from delegations.models import Chunk, Pack
from molecule_runtime.workdir.nodes import chunk_id
from workspaces.infrastructure.threads import release_connection


def missing(workspace_id: UUID, ids: Collection[UUID]) -> set[UUID]:
    """Return those of the chunks that are not stored. Pruning spares the others until the caller's turn has ended."""
    packs = Pack.objects.filter(pk__in=_stored(workspace_id, ids).values("pack"))
    with transaction.atomic():
        wanted = list(packs.select_for_update().order_by("id").values_list("id", flat=True))
        Pack.objects.filter(pk__in=wanted).update(wanted_at=Now())
    return set(ids) - set(_stored(workspace_id, ids).filter(pack__in=wanted).values_list("id", flat=True))


def put(workspace_id: UUID, contents: Iterable[bytes]) -> None:
    """Store chunks in a new pack. Its row comes first, so that bytes left by a crash are found and pruned."""
    by_id = {UUID(chunk_id(content)): content for content in contents}
    fill(Pack.objects.create(workspace_id=workspace_id, size=sum(map(len, by_id.values()))), by_id)


def fill(pack: Pack, contents: Mapping[UUID, bytes]) -> None:
    """Write a pack's bytes, and make it the place of these chunks. The packs that had them are checked again."""
    release_connection()
    default_storage.save(pack.path, ContentFile(b"".join(contents.values())))
    offsets = accumulate(map(len, contents.values()), initial=0)
    chunks = [
        Chunk(id=key, workspace_id=pack.workspace_id, pack=pack, offset=offset, size=len(content))
        for (key, content), offset in zip(contents.items(), offsets, strict=False)
    ]
    with transaction.atomic():
        Pack.objects.filter(pk__in=_stored(pack.workspace_id, contents).values("pack")).update(checked=False)
        Chunk.objects.bulk_create(
            sorted(chunks, key=lambda chunk: chunk.id),  # the order of their locks
            update_conflicts=True,
            update_fields=["pack", "offset"],
            unique_fields=["id", "workspace_id"],
        )


def by_pack(workspace_id: UUID, ids: Collection[UUID]) -> list[list[UUID]]:
    packs = defaultdict(list)
    for key, pack_id in _stored(workspace_id, ids).values_list("id", "pack"):
        packs[pack_id].append(key)
    return list(packs.values())


def get(workspace_id: UUID, ids: Sequence[UUID]) -> list[bytes]:
    """Read chunks, and hold no database connection meanwhile. Raises `OSError` if one is gone or damaged."""
    try:
        return _read(workspace_id, ids)
    except FileNotFoundError:  # pruning may just have moved it to a smaller pack
        return _read(workspace_id, ids)


def _read(workspace_id: UUID, ids: Sequence[UUID]) -> list[bytes]:
    packs = defaultdict(list)
    for key, pack_id, offset, size in _stored(workspace_id, ids).values_list("id", "pack", "offset", "size"):
        packs[Pack(id=pack_id).path].append((key, offset, size))
    release_connection()
    contents = {}
    for path, places in packs.items():
        with default_storage.open(path) as pack:
            whole = pack.read()
        for key, offset, size in places:
            contents[key] = whole[offset : offset + size]
            if chunk_id(contents[key]) != key.hex:
                raise FileNotFoundError(f"{path} is damaged")
    if lost := set(ids) - contents.keys():
        raise FileNotFoundError(f"the chunk {lost.pop().hex} is in no pack")
    return [contents[key] for key in ids]


def _stored(workspace_id: UUID, ids: Collection[UUID]) -> QuerySet[Chunk]:
    return Chunk.objects.filter(workspace_id=workspace_id, id__in=ids)
