"""Converts between the JSON of A2A 1.0, in which the platform works, and that of version 0.3."""

from typing import Any

from delegations.features.a2a.parts import objects_in

FILE_FIELDS = {"raw": "bytes", "url": "uri", "filename": "name", "mediaType": "mimeType"}  # 1.0's name, and 0.3's
WRAPPED = "data_part_compat"  # the SDKs' mark on data that is no object, which 0.3 must put in one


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


def read_parts(parts: Any) -> list[dict[str, Any]]:
    """Return parts of either version in the form of 1.0."""
    return list(map(_read_part, objects_in(parts)))


def _read_part(part: dict[str, Any]) -> dict[str, Any]:
    given = {key: value for key, value in part.items() if value is not None}  # some servers spell out what is unset
    if "data" in part and not given.keys() & {"text", "raw", "url", "file"}:
        given["data"] = part["data"]
    match given:
        case {"file": dict(file)}:
            return {
                new: file[key] for new, old in FILE_FIELDS.items() for key in (new, old) if file.get(key) is not None
            }
        case {"data": {"value": value}, "metadata": dict(metadata)} if metadata.get(WRAPPED):
            others = {key: item for key, item in metadata.items() if key != WRAPPED}
            return {"data": value} | ({"metadata": others} if others else {})
    return given


def _part(part: dict[str, Any]) -> dict[str, Any]:
    about = {"metadata": part["metadata"]} if "metadata" in part else {}
    if "text" in part:
        return {"kind": "text", "text": part["text"], **about}
    if isinstance(part.get("data"), dict):
        return {"kind": "data", "data": part["data"], **about}
    if "data" in part:
        return {"kind": "data", "data": {"value": part["data"]}, "metadata": part.get("metadata", {}) | {WRAPPED: True}}
    return {"kind": "file", "file": {old: part[new] for new, old in FILE_FIELDS.items() if new in part}}
