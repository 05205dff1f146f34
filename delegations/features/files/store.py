"""Stores files, and puts them in a delegation's scope."""

import mimetypes
import re
import time
import uuid
from collections.abc import Collection, Sequence
from datetime import timedelta
from typing import IO, Any
from uuid import UUID

from django.conf import settings
from django.core.files import File as Content
from django.core.files.storage import default_storage
from django.db import transaction
from django.db.models import QuerySet
from django.db.models.functions import Now

from delegations.models import Attachment, File
from molecule_runtime.text import clean, preview
from workspaces.errors import NotFound, Refused, TooLarge
from workspaces.infrastructure.storage import backups

MOST_ATTACHMENTS = 100
UNUSED_FOR = timedelta(days=1)
PRUNING_S = 5
MEDIA_TYPE = re.compile(r"[\w.+-]{1,100}/[\w.+-]{1,150}", re.ASCII)
UNKNOWN_TYPE = "application/octet-stream"


def stage(name: str, content: IO[Any], media_type: str = "", uploader_id: UUID | None = None) -> File:
    """Store a file that no delegation has yet.

    Call it outside a transaction: the row comes first, so that bytes left by a crash are found and pruned.
    """
    size = content.seek(0, 2)
    content.seek(0)
    name = re.sub(r"[\x00-\x1f\x7f]", "", re.split(r"[/\\]", clean(name))[-1]).strip(" .")[-255:] or "file"
    if size > settings.MAX_FILE_BYTES:
        raise TooLarge(f"The file {name} is larger than {settings.MAX_FILE_BYTES} bytes.")
    media_type = media_type.partition(";")[0].strip().lower()
    if media_type == UNKNOWN_TYPE or not MEDIA_TYPE.fullmatch(media_type):
        media_type = mimetypes.guess_type(name)[0] or UNKNOWN_TYPE
    file = File.objects.create(name=name, media_type=media_type, size=size, uploader_id=uploader_id)
    default_storage.save(file.path, Content(content))
    return file


def as_options(file_ids: Sequence[UUID | str], within: QuerySet[File]) -> dict[str, Any]:
    """Return the part of `options` that makes `ledger.submit` attach these files."""
    if len(file_ids) > MOST_ATTACHMENTS:
        raise Refused(f"A task may have at most {MOST_ATTACHMENTS} files.")
    refs = [find(file_id, within).ref.model_dump() for file_id in dict.fromkeys(map(str, file_ids))]
    return {"files": refs} if refs else {}


def attach_artifact(delegation_id: UUID, file: File, key: str) -> None:
    artifact = {"file": file, "kind": Attachment.Kind.ARTIFACT}
    Attachment.objects.update_or_create(delegation_id=delegation_id, key=_digest(key), defaults=artifact)


def copy_artifacts(from_id: UUID, to_id: UUID, but_of: Collection[str]) -> None:
    """Give one delegation the artifacts of another, except those of the calls with these keys."""
    made = Attachment.objects.filter(delegation=from_id, kind=Attachment.Kind.ARTIFACT).select_related("file")
    Attachment.objects.bulk_create(
        Attachment(delegation_id=to_id, file=each.file, key=each.key, kind=each.kind)
        for each in made
        if not any(str(each.key) == str(_digest(f"{key}/{each.file.name}")) for key in but_of)
    )


def _digest(key: str) -> UUID:
    return uuid.uuid5(uuid.NAMESPACE_URL, clean(key))


def artifacts_of(delegation_id: UUID) -> QuerySet[File]:
    made = {"attachments__delegation": delegation_id, "attachments__kind": Attachment.Kind.ARTIFACT}
    return File.objects.filter(**made).order_by("created_at")


def find(file_id: UUID | str, within: QuerySet[File]) -> File:
    try:
        return within.filter(pk=UUID(str(file_id)))[0]
    except (ValueError, IndexError):
        raise NotFound(f"There is no file {preview(str(file_id), 60)}.") from None


def opened(file: File) -> IO[bytes]:
    try:
        return default_storage.open(file.path)
    except FileNotFoundError:
        raise NotFound(f"The file {file.name} is not in storage; web and workers must share one.") from None


def prune(batch: int = 1000) -> int:
    """Delete files that no delegation has, or has any more."""
    unused = File.objects.filter(attachments=None, created_at__lt=Now() - UNUSED_FOR)
    stop_at, count = time.monotonic() + PRUNING_S, 0
    for file_id in unused.values_list("id", flat=True)[:batch]:
        with transaction.atomic():  # one for each, since a transaction must not sit through many calls to S3
            if not backups.allow_deleting():
                break
            if file := unused.select_for_update(of=["self"], skip_locked=True).filter(pk=file_id).first():
                File.objects.filter(pk=file_id).delete()
                default_storage.delete(file.path)
                count += 1
        if time.monotonic() > stop_at:
            break
    return count
