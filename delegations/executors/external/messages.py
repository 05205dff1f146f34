"""A delegation as the A2A message that an external agent is given. It is built in the form of version 1.0."""

from typing import Any

from delegations.executors.external import files
from delegations.models import Delegation, Handover


def message(delegation: Delegation, handover: Handover) -> dict[str, Any]:
    metadata = {
        "delegation_id": str(delegation.id),
        "turn": delegation.turns,
        "source_id": delegation.source_id and str(delegation.source_id),
        "files": delegation.options.get("files"),
        "deadline": delegation.deadline.isoformat(),
    }
    return {
        "messageId": handover.message_id,
        "contextId": delegation.conversation,
        "role": "ROLE_USER",
        "parts": parts_of(delegation),
        "metadata": delegation.options.get("metadata", {}) | {key: value for key, value in metadata.items() if value},
    }


def parts_of(delegation: Delegation, platform_url: str = "") -> list[dict[str, Any]]:
    attached = [files.part_of(ref, platform_url) for ref in delegation.options.get("files", [])]
    return [*(delegation.options.get("parts") or [{"text": delegation.task}]), *attached]


def params(message: dict[str, Any], version: str) -> dict[str, Any]:
    """Of a send that need not wait for the result."""
    if version == "1.0":
        return {"message": message, "configuration": {"returnImmediately": True}}
    return {"message": old_message(message), "configuration": {"blocking": False}, "metadata": message["metadata"]}


def old_message(message: dict[str, Any]) -> dict[str, Any]:
    """In the form of version 0.3."""
    role = message["role"].removeprefix("ROLE_").lower()
    return message | {"kind": "message", "role": role, "parts": [old_part(part) for part in message["parts"]]}


def old_part(part: dict[str, Any]) -> dict[str, Any]:
    if "text" in part:
        return {"kind": "text", "text": part["text"]}
    if "data" in part:
        return {"kind": "data", "data": part["data"] if isinstance(part["data"], dict) else {"value": part["data"]}}
    names = {"raw": "bytes", "url": "uri", "filename": "name", "mediaType": "mimeType"}
    return {"kind": "file", "file": {old: part[new] for new, old in names.items() if new in part}}
