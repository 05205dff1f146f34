"""Anthropic's messages."""

import json
import zlib
from collections import defaultdict
from typing import Any

from molecule_runtime.adapters.builtin.conversation import NO_TEXT, Told, wire_id
from molecule_runtime.adapters.builtin.prompt import Prompt
from molecule_runtime.kernel.transcript import Call, Reply, Result, Usage

CLIENT = "AsyncAnthropic"
PATH = "/v1/messages"
MAX_TOKENS = 16_000  # on top of any thinking budget
STOPS = {"max_tokens": "cut_off", "model_context_window_exceeded": "cut_off", "refusal": "refused"}
THINKING = ("thinking", "redacted_thinking")
CACHED = {"cache_control": {"type": "ephemeral"}}
Block = dict[str, Any]


def request(name: str, prompt: Prompt, options: dict[str, Any]) -> dict[str, Any]:
    max_tokens = MAX_TOKENS + (options.get("thinking") or {}).get("budget_tokens", 0)
    body = {"max_tokens": max_tokens, **options, "model": name, "messages": _messages(prompt), "stream": True}
    if prompt.tools:
        body["tools"] = [
            {"name": tool.name, "description": tool.description, "input_schema": {"type": "object"} | tool.parameters}
            for tool in prompt.tools
        ]
        body["tools"][-1] |= CACHED
    if prompt.system.strip():
        body["system"] = [_text(prompt.system) | CACHED]
    return body


def _messages(prompt: Prompt) -> list[dict[str, Any]]:
    messages: list[dict[str, Any]] = []

    def add(role: str, blocks: list[Block]) -> None:
        if messages and messages[-1]["role"] == role:
            messages[-1]["content"] += blocks
        elif blocks:
            messages.append({"role": role, "content": blocks})

    for message in prompt.messages:
        if isinstance(message, Told):
            sources = [{"type": "base64", "media_type": kind, "data": data} for kind, data in prompt.images_of(message)]
            add("user", [*({"type": "image", "source": source} for source in sources), _text(message.text)])
        else:
            add("assistant", _assistant(message.reply, prompt.model))
            add("user", [_result(result) for result in message.results])
    # The last mark writes the cache; the one before it finds what the previous step wrote, however far back.
    for user in [message for message in messages if message["role"] == "user"][-2:]:
        user["content"][-1] |= CACHED
    return messages


def _assistant(reply: Reply, model: str) -> list[Block]:
    uses = [{"type": "tool_use", "id": wire_id(c.id), "name": c.name, "input": c.parsed or {}} for c in reply.calls]
    blocks = reply.native.get("blocks")
    # Masking a secret inside a thinking block voids its signature; the provider takes a reply with none at all.
    if blocks and uses and reply.model == model and reply.native.get("checksum") == _checksum(blocks):
        return [uses.pop(0) if block["type"] == "tool_use" else dict(block) for block in blocks]
    return [_text(reply.text), *uses] if reply.text.strip() else uses or [_text(NO_TEXT)]


def _result(result: Result) -> Block:
    block: Block = {"type": "tool_result", "tool_use_id": wire_id(result.id)}
    block["content"] = result.content if result.content.strip() else NO_TEXT
    return block if result.status == "ok" else block | {"is_error": True}


def _text(text: str) -> Block:
    return {"type": "text", "text": text}


def _checksum(blocks: list[Block]) -> int:
    signed = [block if block["type"] in THINKING else block["type"] for block in blocks]
    return zlib.crc32(json.dumps(signed, sort_keys=True).encode())


class Reader:
    """Puts a reply together from the events of its stream."""

    def __init__(self) -> None:
        self.stop = ""
        self.usage: dict[str, Any] = {}
        self.blocks: dict[int, Block] = {}
        self.pieces: defaultdict[tuple[int, str], list[str]] = defaultdict(list)

    def feed(self, event: dict[str, Any]) -> str:
        delta = event.get("delta") or {}
        usage = event.get("message", event).get("usage") or {}
        self.usage |= {name: count for name, count in usage.items() if count}
        match event.get("type"):
            case "content_block_start":
                self.blocks[event["index"]] = event["content_block"]
            case "content_block_delta":
                for field in delta.keys() & {"text", "thinking", "signature", "partial_json"}:
                    self.pieces[event["index"], field].append(delta[field])
            case "message_delta":
                self.stop = delta.get("stop_reason") or self.stop
        return delta.get("text") or ""

    def reply(self) -> Reply:
        for (index, field), pieces in self.pieces.items():
            self.blocks[index][field] = (self.blocks[index].get(field) or "") + "".join(pieces)
        text, calls, layout = "", [], []
        for block in self.blocks.values():
            if block["type"] == "tool_use":
                arguments = block.get("partial_json") or json.dumps(block.get("input") or {})
                calls.append(Call(id=block["id"], name=block["name"], arguments=arguments))
                layout.append({"type": "tool_use"})
            elif block["type"] == "text":
                text += block["text"]
                layout += [_text(block["text"])] if block["text"].strip() else []
            elif block["type"] in THINKING:
                layout.append(block)
        native: dict[str, Any] = {"stop": STOPS[self.stop]} if self.stop in STOPS else {}
        if calls and any(block["type"] in THINKING for block in layout):
            native |= {"blocks": layout, "checksum": _checksum(layout)}
        return Reply(text=text, calls=calls, usage=self._usage(), native=native)

    def _usage(self) -> Usage:
        inputs = ("input_tokens", "cache_creation_input_tokens", "cache_read_input_tokens")
        return Usage(
            input_tokens=sum(self.usage.get(name, 0) for name in inputs),
            output_tokens=self.usage.get("output_tokens", 0),
            thinking_tokens=self.usage.get("output_tokens_details", {}).get("thinking_tokens") or 0,
        )
