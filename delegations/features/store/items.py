"""Reads and writes the items of a workspace's store, within its limits."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from datetime import timedelta
from itertools import islice
from uuid import UUID

from django.db import transaction
from django.db.models import Count, F, Min, QuerySet, Sum, Window
from django.db.models.functions import Now

from delegations.features.store import filters, vectors
from delegations.models import StoreItem
from molecule_runtime.kernel.store import Item, Listing, Search, Write
from workspaces.errors import Refused

LONGEST_NAME = 2000  # bytes of a namespace and a key together, which an index must hold
LARGEST_ITEM = 1 << 20
LARGEST_ANSWER = 32 << 20
LARGEST_STORE = 256 << 20
MOST_ITEMS = 50_000
SEPARATOR = "\x1f"
ROWS_AT_ONCE = 100


@transaction.atomic
def write(workspace_id: UUID, change: Write) -> None:
    """Put or delete an item. Raises `Refused` at a limit. Safe to repeat."""
    stored = StoreItem.objects.filter(workspace=workspace_id)
    place = {"namespace": _joined(change.namespace), "key": change.key}
    stored.filter(expires_at__lte=Now()).delete()
    if change.replaces:
        stored.filter(namespace=place["namespace"], origin=change.replaces).delete()
    if change.value is None:
        stored.filter(**place).delete()
        return
    if (name_size := len("".join(place.values()).encode())) > LONGEST_NAME:
        raise Refused(f"A namespace and a key of the store may have {LONGEST_NAME:,} bytes together.")
    if len(dimensions := set(map(len, change.vectors))) > 1:
        raise Refused("The vectors of an item must have the same dimensions.")
    value, packed = json.dumps(change.value, ensure_ascii=False), vectors.pack(change.vectors)
    size = name_size + len(value.encode()) + len(packed)
    _require_room(stored.exclude(**place), size)
    ttl = None if change.ttl_seconds is None else timedelta(seconds=change.ttl_seconds)
    content = {"value": value, "vectors": packed, "dimensions": max(dimensions, default=0), "size": size, "ttl": ttl}
    content["expires_at"] = None if ttl is None else Now() + ttl
    StoreItem.objects.bulk_create(
        [StoreItem(workspace_id=workspace_id, origin=change.id, **place, **content)],
        update_conflicts=True,
        unique_fields=["workspace", *place],
        update_fields=[*content, "updated_at"],
    )


def search(workspace_id: UUID, wanted: Search, writing: Callable[[], AbstractContextManager[None]]) -> list[Item]:
    """List the items by their likeness to the vector, if there is one, and else as they were created, by namespace."""
    namespace, rows = _joined(wanted.namespace), _live(workspace_id)
    if wanted.key is None:
        rows = rows.filter(namespace__startswith=namespace)
    else:
        rows = rows.filter(namespace=namespace, key=wanted.key)
    scores = _scores(rows, wanted.vector)
    ids = list(rows.order_by(Window(Min("id"), partition_by="namespace"), "id").values_list("id", flat=True))
    ids.sort(key=lambda each: -scores.get(each, -2))  # one without a vector comes last
    if wanted.filter:
        matching = (row for row in _load(ids) if filters.matches(json.loads(row.value), wanted.filter))
        found = _within_limit(
            islice(matching, min(wanted.offset, len(ids)), min(wanted.offset + wanted.limit, len(ids)))
        )
    else:
        found = _within_limit(_load(ids[wanted.offset :][: wanted.limit]))
    if wanted.refresh and (expiring := [row.pk for row in found if row.ttl]):
        with writing():
            StoreItem.objects.filter(pk__in=expiring).update(expires_at=Now() + F("ttl"))
    return [
        Item(
            namespace=_labels(row.namespace),
            key=row.key,
            value=json.loads(row.value),
            created_at=row.created_at,
            updated_at=row.updated_at,
            score=scores.get(row.pk),
        )
        for row in found
    ]


def namespaces(workspace_id: UUID, wanted: Listing) -> list[list[str]]:
    found = {
        tuple(labels[: wanted.depth])
        for labels in map(_labels, _live(workspace_id).values_list("namespace", flat=True).distinct())
        if all(_begins(labels, prefix) for prefix in wanted.prefixes)
        and all(_begins(labels[::-1], suffix[::-1]) for suffix in wanted.suffixes)
    }
    return [list(labels) for labels in sorted(found)[wanted.offset :][: wanted.limit]]


def _live(workspace_id: UUID) -> QuerySet[StoreItem]:
    return StoreItem.objects.filter(workspace=workspace_id).exclude(expires_at__lte=Now())


def _require_room(others: QuerySet[StoreItem], size: int) -> None:
    if size > LARGEST_ITEM:
        raise Refused(f"An item of the store may have {LARGEST_ITEM >> 20} MiB, and this one has {size:,} bytes.")
    used = others.aggregate(items=Count("*"), bytes=Sum("size", default=0))
    if used["items"] >= MOST_ITEMS or used["bytes"] + size > LARGEST_STORE:
        raise Refused(f"The store is full: a workspace may have {MOST_ITEMS:,} items and {LARGEST_STORE >> 20} MiB.")


def _scores(rows: QuerySet[StoreItem], vector: Sequence[float]) -> dict[int, float]:
    if not vector:
        return {}
    wanted, comparable = vectors.unit(vector), rows.filter(dimensions=len(vector)).values_list("id", "vectors")
    with transaction.atomic():  # outside one, Postgres would copy all rows for the cursor
        return {pk: vectors.similarity(bytes(packed), wanted) for pk, packed in comparable.iterator(ROWS_AT_ONCE)}


def _load(ids: list[int]) -> Iterator[StoreItem]:
    for start in range(0, len(ids), ROWS_AT_ONCE):
        rows = StoreItem.objects.defer("vectors").in_bulk(some := ids[start : start + ROWS_AT_ONCE])
        yield from (rows[each] for each in some if each in rows)


def _within_limit(rows: Iterable[StoreItem]) -> list[StoreItem]:
    found, size = [], 0
    for row in rows:
        if (size := size + len(row.value)) > LARGEST_ANSWER:
            raise Refused(f"A search of the store may return {LARGEST_ANSWER >> 20} MiB; give a smaller limit.")
        found.append(row)
    return found


def _begins(labels: list[str], pattern: list[str]) -> bool:
    return len(labels) >= len(pattern) and all(
        want in ("*", label) for want, label in zip(pattern, labels, strict=False)
    )


def _joined(labels: list[str]) -> str:
    if any(SEPARATOR in label for label in labels):
        raise Refused("A label of a namespace cannot hold the control character U+001F.")
    return "".join(label + SEPARATOR for label in labels)


def _labels(namespace: str) -> list[str]:
    return namespace.split(SEPARATOR)[:-1]
