"""The existing platform's dialect of A2A 0.3: looser requests, and answers that its clients can read."""

import uuid
from typing import Any

from delegations.features.a2a import v03
from delegations.features.a2a.parts import text_of

SENDS = ("message/send", "message/stream")
KINDS = ("text", "data", "file")


def complete_request(body: Any) -> Any:
    """Fill in what such a client leaves out. What is wrong in another way is left for the protocol to refuse."""
    if not isinstance(body, dict):
        return body
    if "method" not in body and "jsonrpc" not in body:
        if "params" not in body:
            data = {"message": {"parts": [{"data": body}]}} if "type" in body or "payload" in body else {}
            body = {"params": data or body}
        body = {"method": "message/send", **body}
    body = {"jsonrpc": "2.0", "id": str(uuid.uuid4()), **body}
    params = body.get("params")
    if body.get("method") in SENDS and isinstance(params, dict) and isinstance(params.get("message"), dict | str):
        body["params"] = {**params, "message": _message(params["message"])}
    return body


def leaves_blocking_unspecified(body: dict[str, Any]) -> bool:
    """Say whether it is a 0.3 send that does not say if it blocks, as none of those clients does."""
    match body:
        case {"params": {"configuration": {"blocking": _}}}:
            return False
    return body.get("method") == "message/send"


def with_reply_parts(task: dict[str, Any]) -> dict[str, Any]:
    """Copy a task's reply to `parts`, whose first is all that those clients read. A task under way has none."""
    state, said = task["status"]["state"], task["status"].get("message", {}).get("parts", [])
    if state == "completed":
        said = [part for artifact in task.get("artifacts", []) for part in artifact["parts"]]
    elif not said:
        return task
    text = ("" if state == "completed" else f"[{state}] ") + text_of(v03.read_parts(said))
    return {**task, "parts": [{"kind": "text", "text": text}, *(part for part in said if part["kind"] != "text")]}


def _message(given: dict[str, Any] | str) -> dict[str, Any]:
    message: dict[str, Any] = {"content": given} if isinstance(given, str) else dict(given)
    parts = message.get("parts") or message.get("content")
    if isinstance(parts, str | list):
        message["parts"] = [_part(part) for part in ([parts] if isinstance(parts, str) else parts)]
    return {"role": "user", **message, "messageId": message.get("messageId") or str(uuid.uuid4())}


def _part(part: Any) -> Any:
    if isinstance(part, str):
        return {"kind": "text", "text": part}
    if isinstance(part, dict) and "kind" not in part:
        return {**part, "kind": next((kind for kind in KINDS if kind in part), part.get("type"))}
    return part
