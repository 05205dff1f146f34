"""Turns a prompt into the library's messages, and its response into a reply.

What a provider wants back rides in `Reply.native["parts"]`: the reply's parts in their order, with their signatures and
ids. Its calls, and its text if that is in one part, are not stored there a second time.
"""

import base64
import json
import zlib
from collections.abc import Iterator
from typing import Any

from pydantic_ai.messages import (
    BinaryContent,
    ModelMessage,
    ModelRequest,
    ModelRequestPart,
    ModelResponse,
    ModelResponsePart,
    SystemPromptPart,
    TextPart,
    ThinkingPart,
    ToolCallPart,
    ToolReturnPart,
    UserPromptPart,
)
from pydantic_core import to_jsonable_python

from molecule_runtime.kernel.transcript import Call, Reply, Result, Usage
from molecule_runtime.models.providers import Endpoint, Protocol
from molecule_runtime.models.request.conversation import NO_TEXT, UserMessage, result_text, wire_id
from molecule_runtime.models.request.prompt import Prompt

Part = dict[str, Any]
OPAQUE = ("id", "signature", "provider_name", "provider_details")


def history_of(prompt: Prompt, endpoint: Endpoint, system: str) -> list[ModelMessage]:
    """Write a prompt as the library's messages. `system` is the library's name for the provider."""
    history: list[ModelMessage] = []
    pending: list[ModelRequestPart] = [SystemPromptPart(prompt.system)] if prompt.system.strip() else []
    for message in prompt.messages:
        if isinstance(message, UserMessage):
            images = [
                BinaryContent(base64.b64decode(data), media_type=kind) for kind, data in prompt.images_of(message)
            ]
            pending.append(UserPromptPart([message.text, *images] if images else message.text))
        else:
            history += [ModelRequest(pending)] if pending else []
            parts = list(_parts(message.reply, endpoint, system))
            history.append(ModelResponse(parts, provider_name=system, model_name=endpoint.name))
            pending = [_returned(result, endpoint) for result in message.results]
    return [*history, ModelRequest(pending)] if pending else history


def reply_of(response: ModelResponse, made: Reply) -> Reply:
    """Fill in `made`, which says which model made it, from the library's response."""
    texts = [part.content for part in response.parts if isinstance(part, TextPart)]
    calls = [part for part in response.parts if isinstance(part, ToolCallPart)]
    kinds = (TextPart, ThinkingPart, ToolCallPart)
    parts = [_stored(part, len(texts) > 1) for part in response.parts if isinstance(part, kinds)]
    wanted_back = any(part["kind"] == "thinking" or "provider_details" in part for part in parts)
    fields = {
        "text": "".join(texts) or (response.provider_details or {}).get("refusal") or "",
        "calls": [Call(id=call.tool_call_id, name=call.tool_name, arguments=_arguments(call)) for call in calls],
        "usage": usage_of(response.usage),
        "native": {"parts": parts, "checksum": _checksum(parts)} if wanted_back else {},
    }
    return made.model_copy(update=fields)


def _arguments(call: ToolCallPart) -> str:
    return (call.args or "{}") if isinstance(call.args, str) else json.dumps(call.args or {})


def usage_of(usage: Any) -> Usage:
    names = ("reasoning_tokens", "thinking_tokens", "thoughts_tokens")
    return Usage(
        input_tokens=usage.input_tokens,
        output_tokens=usage.output_tokens,
        thinking_tokens=next((usage.details[name] for name in names if usage.details.get(name)), 0),
        cache_read_tokens=usage.cache_read_tokens,
        cache_write_tokens=usage.cache_write_tokens,
        cache_write_1h_tokens=getattr(usage, "cache_write_1h_tokens", 0),
    )


def _stored(part: TextPart | ThinkingPart | ToolCallPart, with_text: bool) -> Part:
    stored: Part = {"kind": part.part_kind} | {name: value for name in OPAQUE if (value := getattr(part, name, None))}
    if isinstance(part, ThinkingPart) or (isinstance(part, TextPart) and with_text):
        stored["content"] = part.content
    return dict(to_jsonable_python(stored, bytes_mode="base64"))


def _checksum(parts: list[Part]) -> int:
    signed = [part for part in parts if part["kind"] == "thinking" and "signature" in part]
    return zlib.crc32(json.dumps(signed, sort_keys=True).encode())


def _parts(reply: Reply, endpoint: Endpoint, system: str) -> Iterator[ModelResponsePart]:
    stored = _stored_parts(reply, system) if reply.model == endpoint.model else []
    layout = stored or [{"kind": "text"}, *({"kind": "tool-call"} for _ in reply.calls)]
    calls = iter(reply.calls)
    for part in layout:
        opaque = {name: part[name] for name in OPAQUE if name in part}
        if part["kind"] == "thinking":
            yield ThinkingPart(part["content"], **opaque)
        elif part["kind"] == "tool-call":
            call = next(calls)
            arguments = call.arguments if call.parsed else "{}"
            yield ToolCallPart(call.name, arguments, wire_id(call.id, endpoint.vendor), **opaque)
        elif (text := part.get("content", reply.text)).strip():
            yield TextPart(text, **opaque)
    if not (reply.calls or reply.text.strip()):
        yield TextPart(NO_TEXT)


def _stored_parts(reply: Reply, system: str) -> list[Part]:
    """Return a reply's stored parts, or none if masking a secret has voided its signed thinking."""
    native = reply.native
    if "parts" in native:
        return list(native["parts"]) if native.get("checksum") == _checksum(native["parts"]) else []
    # The gateway, and the first release, store thinking in the form of its protocol.
    rest = [{"kind": "text"}, *({"kind": "tool-call"} for _ in reply.calls)]
    thinking = {"kind": "thinking", "provider_name": system}
    if field := next((name for name in ("reasoning_content", "reasoning") if isinstance(native.get(name), str)), None):
        return [thinking | {"id": field, "content": native[field]}, *rest]
    blocks = native.get("blocks", [])
    signed = [block if "thinking" in block["type"] else block["type"] for block in blocks]
    if native.get("checksum") != zlib.crc32(json.dumps(signed, sort_keys=True).encode()):
        return []
    return [_from_block(block, thinking) for block in blocks]


def _from_block(block: Part, thinking: Part) -> Part:
    match block["type"]:
        case "thinking":
            return thinking | {"content": block["thinking"], "signature": block["signature"]}
        case "redacted_thinking":
            return thinking | {"content": "", "id": "redacted_thinking", "signature": block["data"]}
        case "text":
            return {"kind": "text", "content": block["text"]}
    return {"kind": "tool-call"}


def _returned(result: Result, endpoint: Endpoint) -> ToolReturnPart:
    call_id = wire_id(result.id, endpoint.vendor)
    if endpoint.protocol in (Protocol.CHAT, Protocol.RESPONSES):
        return ToolReturnPart(result.name, result_text(result), call_id)
    content = result.content if result.content.strip() else NO_TEXT
    return ToolReturnPart(result.name, content, call_id, outcome="success" if result.status == "ok" else "failed")
