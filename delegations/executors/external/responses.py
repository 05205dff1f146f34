"""Reads what an agent answered: A2A 1.0 or 0.3, or the looser shapes of agents written for the existing platform."""

import json
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from delegations.features.a2a import v03
from delegations.features.a2a.parts import objects_in, text_of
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
    files: list[dict[str, Any]] = field(default_factory=list)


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
        text, files = text_of(body["parts"]), v03.read_file_parts(body["parts"])
        return AgentResponse(State.COMPLETED if text.strip() or files else State.ACKNOWLEDGED, text, files=files)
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
    messages = objects_in([task["status"].get("message")])
    parts = [part for message in messages for part in objects_in(message.get("parts"))]
    text, files = text_of(parts), []
    if state is State.FAILED:
        text = f"The agent's task ended as {name}{': ' if text else '.'}{text}"
    elif state is State.COMPLETED:
        artifacts = [objects_in(artifact.get("parts")) for artifact in objects_in(task.get("artifacts"))]
        said = [m.get("parts") for m in objects_in(task.get("history")) if "agent" in str(m.get("role")).lower()]
        # A streamed artifact is many parts of one text.
        made = "\n".join(filter(None, ("".join(text_of([part]) for part in pieces) for pieces in artifacts)))
        text = made or text or text_of(said[-1] if said else [])
        files = v03.read_file_parts([part for pieces in (*artifacts, parts) for part in pieces])
    ids = str(task.get("id") or ""), str(task.get("contextId") or "")
    return AgentResponse(state, text, *ids, stamp=json.dumps(task["status"], sort_keys=True), files=files)
