"""Reads what an agent answered: A2A 1.0 or 0.3, or the looser shapes of agents written for the existing platform."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import groupby
from typing import Any

from delegations.features.a2a import v03
from delegations.features.a2a.parts import objects_in, text_of, without_files
from molecule_runtime.text import preview

ACKNOWLEDGEMENTS = {"", "ok", "ack", "accepted", "received", "queued"}
RECEIPT_KEYS = {*ACKNOWLEDGEMENTS, "status", "success", "acknowledged", "id", "jsonrpc", "method", "delivery_mode"}
RECEIPT_KEYS |= {"queue_id", "queue_depth", "delegation_id", "message_id", "messageId", "task_id", "kind", "role"}


class State(Enum):
    ACKNOWLEDGED = auto()  # the result will come by another way
    WORKING = auto()
    INPUT_REQUIRED = auto()
    COMPLETED = auto()
    FAILED = auto()


TASK_STATES = {
    "completed": State.COMPLETED,
    "input-required": State.INPUT_REQUIRED,
    **dict.fromkeys(("failed", "rejected", "canceled", "cancelled", "auth-required"), State.FAILED),
}


@dataclass(frozen=True)
class AgentResponse:
    state: State
    text: str = ""
    task_id: str = ""
    context_id: str = ""
    stamp: str = ""  # differs between two statuses of a task
    code: int | None = None  # of a JSON-RPC error
    parts: list[dict[str, Any]] = field(default_factory=list)  # of its result or its question, as in version 1.0


def read(body: Any) -> AgentResponse:
    """Make sense of the JSON of a 2xx response."""
    if not isinstance(body, dict):
        return _plain(body)
    if error := body.get("error"):
        code = error.get("code") if isinstance(error, dict) else None
        return AgentResponse(State.FAILED, f"The agent answered with an error: {error_text(error)}", code=code)
    if body.get("status") in ("error", "failed"):
        return AgentResponse(State.FAILED, f"The agent answered with an error: {preview(json.dumps(body), 1000)}")
    if "result" in body:
        return read(body["result"])
    if isinstance(inner := body.get("task") or body.get("message"), dict):
        return read(inner)
    if isinstance(body.get("status"), dict):
        return _task(body)
    if "parts" in body:
        text = text_of(parts := v03.read_parts(body["parts"]))
        answered = text.strip() or any("raw" in part or "url" in part for part in parts)
        return AgentResponse(State.COMPLETED if answered else State.ACKNOWLEDGED, text, parts=parts)
    if body.get("queued") or body.get("status") in ("queued", "accepted", "received") or body.keys() <= RECEIPT_KEYS:
        return AgentResponse(State.ACKNOWLEDGED)
    return _plain(body["text"] if body.keys() - RECEIPT_KEYS == {"text"} else body)


def error_text(error: Any) -> str:
    if isinstance(error, dict) and "message" in error:
        error = f"{error['message']} (code {error['code']})" if "code" in error else error["message"]
    return preview(error if isinstance(error, str) else json.dumps(error), 1000)


def _plain(value: Any) -> AgentResponse:
    text = value if isinstance(value, str) else "" if value in (None, []) else json.dumps(value, ensure_ascii=False)
    return AgentResponse(State.COMPLETED, text) if text.strip() else AgentResponse(State.ACKNOWLEDGED)


def _task(task: dict[str, Any]) -> AgentResponse:
    name = v03.state(str(task["status"].get("state")))
    state = TASK_STATES.get(name, State.WORKING)
    said = [part for message in objects_in([task["status"].get("message")]) for part in _parts(message)]
    made = [part for artifact in objects_in(task.get("artifacts")) for part in _joined(_parts(artifact))]
    text, parts = text_of(said), said
    if state is State.FAILED:
        text, parts = f"The agent's task ended as {name}{': ' if text else '.'}{text}", without_files(made)
    elif state is State.COMPLETED:
        # Beside artifacts that hold the answer, the text of the status is only a remark.
        parts = made + [part for part in said if not (text_of(made) and "text" in part) and part not in made]
        history = [each for each in objects_in(task.get("history")) if "agent" in str(each.get("role")).lower()]
        if history and not text_of(parts):
            parts += without_files(_parts(history[-1]))
        text = text_of(parts)
    ids = str(task.get("id") or ""), str(task.get("contextId") or "")
    return AgentResponse(state, text, *ids, stamp=json.dumps(task["status"], sort_keys=True), parts=parts)


def _parts(holder: dict[str, Any]) -> list[dict[str, Any]]:
    return v03.read_parts(holder.get("parts"))


def _joined(parts: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Make one part of each run of texts, since a streamed artifact has one for each chunk."""
    for is_text, run in groupby(parts, lambda part: isinstance(part.get("text"), str)):
        if not is_text:
            yield from run
        elif text := "".join(part["text"] for part in run):
            yield {"text": text}
