"""Converts between the JSON of A2A 1.0, in which the platform works, and that of version 0.3."""

from typing import Any

from delegations.features.a2a.parts import objects_in

FILE_FIELDS = {"raw": "bytes", "url": "uri", "filename": "name", "mediaType": "mimeType"}  # 1.0's name, and 0.3's


def task(given: dict[str, Any]) -> dict[str, Any]:
    status = {**given["status"], "state": state(given["status"]["state"])}
    if "message" in status:
        status["message"] = message(status["message"])
    return given | {
        "kind": "task",
        "status": status,
        "history": list(map(message, given["history"])),
        "artifacts": [made | {"parts": list(map(_part, made["parts"]))} for made in given["artifacts"]],
    }


def state(name: str) -> str:
    """Spell a task's state as 0.3 does, whichever version it comes in."""
    return name.lower().removeprefix("task_state_").replace("_", "-")


def message(given: dict[str, Any]) -> dict[str, Any]:
    role = given["role"].removeprefix("ROLE_").lower()
    return given | {"kind": "message", "role": role, "parts": list(map(_part, given["parts"]))}


def read_file_parts(parts: Any) -> list[dict[str, Any]]:
    """Return the files among parts of either version, in the form of 1.0."""
    names = {old: new for new, old in FILE_FIELDS.items()}
    old_files = objects_in([part.get("file") for part in objects_in(parts)])
    converted = [{names.get(key, key): value for key, value in file.items()} for file in old_files]
    return [part for part in (*objects_in(parts), *converted) if "raw" in part or "url" in part]


def _part(part: dict[str, Any]) -> dict[str, Any]:
    if "text" in part:
        return {"kind": "text", "text": part["text"]}
    if "data" in part:
        return {"kind": "data", "data": part["data"] if isinstance(part["data"], dict) else {"value": part["data"]}}
    return {"kind": "file", "file": {old: part[new] for new, old in FILE_FIELDS.items() if new in part}}
