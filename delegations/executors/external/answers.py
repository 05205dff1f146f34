"""Reads what an agent answered: A2A 1.0 or 0.3, or the looser shapes of agents written for the existing platform."""

import json
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from molecule_runtime.text import preview

ACKNOWLEDGEMENTS = {"", "ok", "ack", "accepted", "received", "queued"}
RECEIPT_KEYS = {*ACKNOWLEDGEMENTS, "status", "success", "acknowledged", "id", "jsonrpc", "method", "delivery_mode"}
RECEIPT_KEYS |= {"queue_id", "queue_depth", "delegation_id", "message_id", "messageId", "task_id", "kind", "role"}


class State(Enum):
    ACKNOWLEDGED = auto()  # the result will come by another way
    WORKING = auto()
    ASKING = auto()
    COMPLETED = auto()
    FAILED = auto()


TASK_STATES = {
    "completed": State.COMPLETED,
    "input-required": State.ASKING,
    **dict.fromkeys(("failed", "rejected", "canceled", "cancelled", "auth-required"), State.FAILED),
}


@dataclass(frozen=True)
class Answer:
    state: State
    text: str = ""
    task_id: str = ""
    context_id: str = ""
    stamp: str = ""  # differs between two statuses of a task
    code: int | None = None  # of a JSON-RPC error
    files: list[dict[str, Any]] = field(default_factory=list)


def read(body: Any) -> Answer:
    """`body` is the JSON of a 2xx answer."""
    if not isinstance(body, dict):
        return _plain(body)
    if error := body.get("error"):
        code = error.get("code") if isinstance(error, dict) else None
        return Answer(State.FAILED, f"The agent answered with an error: {error_text(error)}", code=code)
    if body.get("status") in ("error", "failed"):
        return Answer(State.FAILED, f"The agent answered with an error: {preview(json.dumps(body), 1000)}")
    if "result" in body:
        return read(body["result"])
    if isinstance(inner := body.get("task") or body.get("message"), dict):
        return read(inner)
    if isinstance(body.get("status"), dict):
        return _task(body)
    if "parts" in body:
        text, files = text_of(body["parts"]), _files(body["parts"])
        return Answer(State.COMPLETED if text.strip() or files else State.ACKNOWLEDGED, text, files=files)
    if body.get("queued") or body.get("status") in ("queued", "accepted", "received") or body.keys() <= RECEIPT_KEYS:
        return Answer(State.ACKNOWLEDGED)
    return _plain(body["text"] if body.keys() - RECEIPT_KEYS == {"text"} else body)


def error_text(error: Any) -> str:
    if isinstance(error, dict) and "message" in error:
        error = f"{error['message']} (code {error['code']})" if "code" in error else error["message"]
    return preview(error if isinstance(error, str) else json.dumps(error), 1000)


def text_of(parts: Any) -> str:
    """Text as it is, and data as JSON."""
    texts = (
        part["text"]
        if isinstance(part.get("text"), str)
        else json.dumps(part["data"], ensure_ascii=False, sort_keys=True)
        for part in _objects(parts)
        if isinstance(part.get("text"), str) or "data" in part
    )
    return "\n".join(texts)


def _plain(value: Any) -> Answer:
    text = value if isinstance(value, str) else "" if value in (None, []) else json.dumps(value, ensure_ascii=False)
    return Answer(State.COMPLETED, text) if text.strip() else Answer(State.ACKNOWLEDGED)


def _task(task: dict[str, Any]) -> Answer:
    name = str(task["status"].get("state")).lower().removeprefix("task_state_").replace("_", "-")
    state = TASK_STATES.get(name, State.WORKING)
    parts = [part for message in _objects([task["status"].get("message")]) for part in _objects(message.get("parts"))]
    text, files = text_of(parts), []
    if state is State.FAILED:
        text = f"The agent's task ended as {name}{': ' if text else '.'}{text}"
    elif state is State.COMPLETED:
        artifacts = [_objects(artifact.get("parts")) for artifact in _objects(task.get("artifacts"))]
        said = [m.get("parts") for m in _objects(task.get("history")) if "agent" in str(m.get("role")).lower()]
        # A streamed artifact is many parts of one text.
        made = "\n".join(filter(None, ("".join(text_of([part]) for part in pieces) for pieces in artifacts)))
        text = made or text or text_of(said[-1] if said else [])
        files = _files([part for pieces in (*artifacts, parts) for part in pieces])
    ids = str(task.get("id") or ""), str(task.get("contextId") or "")
    return Answer(state, text, *ids, stamp=json.dumps(task["status"], sort_keys=True), files=files)


def _files(parts: Any) -> list[dict[str, Any]]:
    """In the form of version 1.0."""
    names = {"bytes": "raw", "uri": "url", "name": "filename", "mimeType": "mediaType"}
    old = [{names.get(k, k): v for k, v in file.items()} for file in _objects([p.get("file") for p in _objects(parts)])]
    return [part for part in (*_objects(parts), *old) if "raw" in part or "url" in part]


def _objects(items: Any) -> list[dict[str, Any]]:
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []
