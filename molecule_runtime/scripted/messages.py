"""Anthropic's messages."""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

from molecule_runtime.kernel.transcript import Call
from molecule_runtime.scripted.asked import Asked, Message, Refused, check_tool
from molecule_runtime.scripted.script import Answer, event, pieces

PATH = "/messages"
NAME = re.compile(r"[a-zA-Z0-9_-]{1,128}")
ERRORS = {401: "authentication_error", 403: "permission_error", 404: "not_found_error", 429: "rate_limit_error"}
BINDING = ("claude-fable-5-", "claude-mythos-5-")
Block = dict[str, Any]


def read(body: dict[str, Any]) -> Asked:
    if not isinstance(body.get("max_tokens"), int):
        raise Refused("max_tokens: Field required")
    tools = [tool["name"] for tool in body.get("tools") or []]
    if len(set(tools)) < len(tools):
        raise Refused("tools: names must be unique")
    for tool in body.get("tools") or []:
        check_tool(tool["name"], tool.get("input_schema", {}), longest_name=128)
    if (body.get("thinking") or {}).get("budget_tokens", 0) >= body["max_tokens"]:
        raise Refused("`max_tokens` must be greater than `thinking.budget_tokens`.")
    for at, message in enumerate(body["messages"]):
        for block in _blocks(message["content"]):
            if block["type"] == "thinking" and block.get("signature") != _signature(block["thinking"], body, at):
                raise Refused(f"messages.{at}: Invalid `signature` in `thinking` block.")
    system = _blocks(body.get("system") or [])
    turns = [(message["role"], _blocks(message["content"])) for message in body["messages"]]
    everything = [*system, *(body.get("tools") or []), *(block for _, blocks in turns for block in blocks)]
    if sum(bool(block.get("cache_control")) for block in everything) > 4:
        raise Refused("A maximum of 4 blocks with cache_control may be provided.")
    system += [block for role, blocks in turns if role == "system" for block in blocks]
    messages = [message for role, blocks in turns if role != "system" for message in _messages(role, blocks)]
    return Asked("anthropic", body["model"], _text(system), messages, tools, body)


def _blocks(content: str | list[Block]) -> list[Block]:
    return [{"type": "text", "text": content}] if isinstance(content, str) else content


def _text(blocks: list[Block]) -> str:
    return "\n".join(block["text"] for block in blocks if block["type"] == "text")


def _messages(role: str, blocks: list[Block]) -> Iterator[Message]:
    if not blocks:
        raise Refused("messages: all messages must have non-empty content")
    message, others = Message(role, _text(blocks)), 0
    for block in blocks:
        match block["type"]:
            case "tool_result":
                if others:
                    raise Refused("tool_result blocks must come first in their message")
                if block.get("is_error") and not block.get("content"):
                    raise Refused("tool_result: content cannot be empty if is_error is true")
                yield Message("tool", _text(_blocks(block.get("content") or [])), call_id=block["tool_use_id"])
                continue
            case "text" if not block["text"].strip():
                raise Refused("messages: text content blocks must contain non-whitespace text")
            case "thinking":
                message.thinking += block["thinking"]
            case "tool_use":
                if not NAME.fullmatch(block["id"]) or not isinstance(block["input"], dict):
                    raise Refused(f"tool_use: id must match {NAME.pattern}, and input must be an object")
                message.calls.append(Call(id=block["id"], name=block["name"], arguments=json.dumps(block["input"])))
            case "image":
                source = block["source"]
                message.images.append(source.get("url") or f"data:{source['media_type']};base64,{source['data']}")
        others += 1
    if others:
        yield message


def _signature(thinking: str, body: dict[str, Any], at: int) -> str:
    """Sign thinking. The newest models sign all that came before it too, but for thinking and cache marks."""
    if body["model"].startswith(BINDING):
        before = [body.get("system"), body.get("tools"), body["messages"][:at]]
        thinking += json.dumps(_signed_content(before), sort_keys=True)
    return hashlib.sha256(thinking.encode(errors="surrogatepass")).hexdigest()


def _signed_content(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _signed_content(item) for key, item in value.items() if key != "cache_control"}
    if isinstance(value, list):
        return [
            _signed_content(item) for item in value if not (isinstance(item, dict) and item.get("type") == "thinking")
        ]
    return value


def overflow(tokens: int, window: int) -> Refused:
    return Refused(f"prompt is too long: {tokens} tokens > {window} maximum")


def error(status: int, message: str, code: str | None) -> dict[str, Any]:
    usual = "invalid_request_error" if 400 <= status < 500 else "overloaded_error" if status == 529 else "api_error"
    return {"type": "error", "error": {"type": code or ERRORS.get(status, usual), "message": message}}


def error_event(message: str, code: str | None) -> str:
    return event(error(529, message, code), "error")


def response_body(answer: Answer) -> dict[str, Any]:
    say = answer.say
    content: list[Block] = []
    if say.thinking:
        signature = _signature(say.thinking, answer.asked.body, len(answer.asked.body["messages"]))
        content.append({"type": "thinking", "thinking": say.thinking, "signature": signature})
    if say.text:
        content.append({"type": "text", "text": say.text})
    content += [{"type": "tool_use", "id": c.id, "name": c.name, "input": _input(c)} for c in answer.calls]
    reason = "refusal" if say.refused else "max_tokens" if say.cut_off else "tool_use" if answer.calls else "end_turn"
    return {
        "id": f"msg_{answer.id}",
        "type": "message",
        "role": "assistant",
        "model": answer.asked.model,
        "content": content,
        "stop_reason": say.stop or reason,
        "stop_sequence": None,
        "usage": {
            "input_tokens": answer.input_tokens - say.cached,
            "cache_read_input_tokens": say.cached,
            "output_tokens": answer.output_tokens,
            "output_tokens_details": {"thinking_tokens": answer.thinking_tokens},
        },
    }


def _input(call: Call) -> Any:
    try:
        return json.loads(call.arguments)
    except ValueError:
        return {}


def stream(answer: Answer) -> Iterator[str]:
    def send(kind: str, **fields: Any) -> str:
        return event({"type": kind, **fields}, kind)

    message = response_body(answer)
    usage = message["usage"] | {"output_tokens": 1, "output_tokens_details": None}
    yield send("message_start", message=message | {"content": [], "stop_reason": None, "usage": usage})
    arguments = (call.arguments for call in answer.calls)
    for index, block in enumerate(message["content"]):
        if block["type"] == "tool_use":
            empty: Block = block | {"input": {}}
            deltas = [{"type": "input_json_delta", "partial_json": piece} for piece in pieces(next(arguments))]
        else:
            kind = block["type"]
            empty = dict.fromkeys(block, "") | {"type": kind}
            deltas = [{"type": f"{kind}_delta", kind: piece} for piece in pieces(block[kind])]
            deltas += [{"type": "signature_delta", "signature": block["signature"]}] if kind == "thinking" else []
        yield send("content_block_start", index=index, content_block=empty)
        yield from (send("content_block_delta", index=index, delta=delta) for delta in deltas)
        yield send("content_block_stop", index=index)
    delta = {"stop_reason": message["stop_reason"], "stop_sequence": None}
    yield send("message_delta", delta=delta, usage=message["usage"])
    yield send("message_stop")
