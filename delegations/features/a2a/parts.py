"""The parts of an A2A message: its text, its data and its files, to and from the platform's own."""

import base64
import io
import json
import re
import sys
from collections.abc import Iterable
from typing import Any
from uuid import UUID

import httpx
from django.conf import settings
from django.db import transaction

from delegations.features.files import access, store
from delegations.models import Delegation, File
from workspaces.errors import NotFound, Refused, TooLarge
from workspaces.infrastructure import outbound
from workspaces.infrastructure.threads import release_connection
from workspaces.setup import secrets

MOST_INLINED_BYTES = 5 * 1024**2
DOWNLOAD_S = 30
DEEPEST_DATA = 24  # protobuf, in which A2A's messages are built, gives up not far beyond
FIELDS = {"text": str, "data": object, "url": str, "filename": str, "mediaType": str, "metadata": dict}
OWN_URL = re.compile(r".*/files/([0-9a-f-]{36})")


def objects_in(items: Any) -> list[dict[str, Any]]:
    """Return the JSON objects in a list. An agent may send anything there, so all else is dropped."""
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []


def text_of(parts: Any) -> str:
    """Join the text parts, with each data part as JSON."""
    texts = []
    for part in objects_in(parts):
        if isinstance(part.get("text"), str):
            texts.append(part["text"])
        elif "data" in part:
            texts.append(json.dumps(part["data"], ensure_ascii=False, sort_keys=True))
    return "\n".join(texts)


def beyond_text(parts: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a message's parts for storing, or none if its text says it all, or if A2A could not carry them."""
    fields = (
        {key: part[key] for key in FIELDS if key in part and isinstance(part[key], FIELDS[key])} for part in parts
    )
    kept = [part for part in fields if len(part.keys() & {"text", "data", "url"}) == 1]
    return kept if any("text" not in part for part in kept) and _fits(kept, DEEPEST_DATA + 2) else []


def without_files(parts: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    return [part for part in parts if "text" in part or "data" in part]


@transaction.atomic
def keep(delegation_id: UUID, name: str, parts: Iterable[dict[str, Any]]) -> None:
    """Store the parts of a delegation's result, or of a question or an answer, beside the text that they make."""
    if parts := beyond_text(parts):
        row = Delegation.objects.locked().only("target", "options").find(delegation_id)
        mask = secrets.masker(row.target_id)
        if mask(text := text_of(parts := mask(parts))) == text:  # or else a secret is a key or a number
            row.options["messages"] = row.options.get("messages", {}) | {name: parts}
            row.save(update_fields=["options"])


def recall(delegation: Delegation, name: str, text: str) -> list[dict[str, Any]]:
    """Return the parts that were stored under a name, or else the text as one part."""
    return delegation.options.get("messages", {}).get(name) or [{"text": text}]


def parts_of(delegation: Delegation, platform_url: str = "") -> list[dict[str, Any]]:
    """Return a delegation's task and attachments as parts."""
    attached = [file_part(ref, platform_url) for ref in delegation.options.get("files", [])]
    return [*(delegation.options.get("parts") or [{"text": delegation.task}]), *attached]


def file_part(ref: dict[str, Any], platform_url: str = "") -> dict[str, Any]:
    url = f"{platform_url or settings.PLATFORM_URL}/files/{ref['id']}"
    return {"url": url, "filename": ref["name"], "mediaType": ref["media_type"]}


def inline_files(parts: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Replace links to our files with their bytes, as far as they fit: a plain A2A server has no token for us."""
    room, sent = MOST_INLINED_BYTES, []
    for part in parts:
        if (file := _platform_file(part, None)) and file.size <= room:
            room -= file.size
            with store.opened(file) as content:
                raw = base64.b64encode(content.read()).decode()
            part = {"raw": raw, "filename": file.name, "mediaType": file.media_type}
        sent.append(part)
    return sent


def store_files(
    parts: Iterable[dict[str, Any]], sender_id: UUID | None, links: list[dict[str, Any]] | None = None
) -> list[File]:
    """Store the files among these parts. Call it outside a transaction.

    With `links`, a part whose URL cannot be fetched is added to that list, and not refused.
    """
    files = [part for part in parts if "raw" in part or "url" in part]
    if len(files) > store.MOST_ATTACHMENTS:
        raise Refused(f"A message may have at most {store.MOST_ATTACHMENTS} files.")
    stored = []
    for part in files:
        try:
            stored.append(_platform_file(part, sender_id) or _stage(part, sender_id))
        except Refused:
            if links is None or "raw" in part:
                raise
            links.append(part)
    return stored


def _fits(value: Any, depth: int) -> bool:
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return depth > 0 and all(_fits(item, depth - 1) for item in items)
    return not isinstance(value, int | float) or abs(value) <= sys.float_info.max


def _platform_file(part: dict[str, Any], reader_id: UUID | None) -> File | None:
    """Return the file of ours that a part links to, if the reader may see it."""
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
    release_connection()
    response = outbound.request("GET", url, timeout=DOWNLOAD_S, max_bytes=settings.MAX_FILE_BYTES)
    return response.raise_for_status().content
