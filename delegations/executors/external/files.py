"""A2A's file parts, to and from the platform's files."""

import base64
import io
import re
from collections.abc import Iterable
from typing import Any
from uuid import UUID

import httpx
from django.conf import settings
from django.db import connection

from delegations.features.files import access, store
from delegations.models import File
from workspaces.errors import NotFound, Refused, TooLarge
from workspaces.infrastructure import outbound

MOST_INLINED_BYTES = 5 * 1024**2
DOWNLOAD_S = 30
OWN_URL = re.compile(r".*/files/([0-9a-f-]{36})")


def part_of(ref: dict[str, Any], platform_url: str = "") -> dict[str, Any]:
    url = f"{platform_url or settings.PLATFORM_URL}/files/{ref['id']}"
    return {"url": url, "filename": ref["name"], "mediaType": ref["media_type"]}


def inlined(parts: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """With the bytes of as many files as fit, since a plain A2A server has no token to fetch them with."""
    room, sent = MOST_INLINED_BYTES, []
    for part in parts:
        if (file := _own(part, None)) and file.size <= room:
            room -= file.size
            with store.opened(file) as content:
                raw = base64.b64encode(content.read()).decode()
            part = {"raw": raw, "filename": file.name, "mediaType": file.media_type}
        sent.append(part)
    return sent


def take(parts: Iterable[dict[str, Any]], sender_id: UUID | None) -> list[File]:
    """Store the files among these parts. Call it outside a transaction."""
    files = [part for part in parts if "raw" in part or "url" in part]
    if len(files) > store.MOST_ATTACHMENTS:
        raise Refused(f"A message may have at most {store.MOST_ATTACHMENTS} files.")
    return [_own(part, sender_id) or _stage(part, sender_id) for part in files]


def _own(part: dict[str, Any], reader_id: UUID | None) -> File | None:
    try:
        match = OWN_URL.fullmatch(str(part.get("url")))
        return store.find(match[1], access.visible_to(reader_id)) if match else None
    except NotFound:
        return None


def _stage(part: dict[str, Any], sender_id: UUID | None) -> File:
    name = str(part.get("filename") or str(part.get("url", "file")).partition("?")[0])
    try:
        content = base64.b64decode(part["raw"]) if "raw" in part else _download(str(part["url"]))
    except outbound.BadAnswer as error:
        raise TooLarge(f"The file {name} cannot be taken: {error}") from None
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, TypeError) as error:
        raise Refused(f"The file {name} cannot be read: {str(error).partition(' for url')[0]}") from None
    return store.stage(name, io.BytesIO(content), str(part.get("mediaType", "")), sender_id)


def _download(url: str) -> bytes:
    if not connection.in_atomic_block:
        connection.close()  # back to the pool
    return (
        outbound.request("GET", url, timeout=DOWNLOAD_S, max_bytes=settings.MAX_FILE_BYTES).raise_for_status().content
    )
