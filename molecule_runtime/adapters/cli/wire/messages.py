"""Anthropic's messages. Thinking is not kept: it is signed under the opening of one start of the program."""

import json
from collections import defaultdict
from typing import Any

from molecule_runtime.kernel.transcript import Call, Reply, Result, Usage
from molecule_runtime.models.request.conversation import NO_TEXT, UserMessage, wire_id
from molecule_runtime.models.request.prompt import Prompt

SDK, CLIENT, PATH = "anthropic", "AsyncAnthropic", "/v1/messages"
Block = dict[str, Any]


def items(prompt: Prompt, model: str) -> list[Block]:
    messages: list[Block] = []

    def add(role: str, blocks: list[Block]) -> None:
        if messages and messages[-1]["role"] == role:
            messages[-1]["content"] += blocks
        elif blocks:
            messages.append({"role": role, "content": blocks})

    for message in prompt.messages:
        if isinstance(message, UserMessage):
            sources = [{"type": "base64", "media_type": kind, "data": data} for kind, data in prompt.images_of(message)]
            add("user", [*({"type": "image", "source": source} for source in sources), _text(message.text)])
        else:
            add("assistant", _assistant(message.reply))
            add("user", [_result(result) for result in message.results])
    return messages


def _assistant(reply: Reply) -> list[Block]:
    uses = [{"type": "tool_use", "id": wire_id(c.id), "name": c.name, "input": c.parsed or {}} for c in reply.calls]
    return [_text(reply.text), *uses] if reply.text.strip() else uses or [_text(NO_TEXT)]


def _result(result: Result) -> Block:
    block: Block = {"type": "tool_result", "tool_use_id": wire_id(result.id)}
    block["content"] = result.content if result.content.strip() else NO_TEXT
    return block if result.status == "ok" else block | {"is_error": True}


def _text(text: str) -> Block:
    return {"type": "text", "text": text}


class Reader:
    """Puts a reply together from the events of its stream."""

    def __init__(self) -> None:
        self.stop = ""
        self.usage: dict[str, Any] = {}
        self.blocks: dict[int, Block] = {}
        self.pieces: defaultdict[int, list[str]] = defaultdict(list)

    def feed(self, event: dict[str, Any]) -> str:
        delta = event.get("delta") or {}
        usage = event.get("message", event).get("usage") or {}
        self.usage |= {name: count for name, count in usage.items() if count}
        match event.get("type"):
            case "content_block_start":
                self.blocks[event["index"]] = event["content_block"]
            case "content_block_delta":
                self.pieces[event["index"]].append(delta.get("text") or delta.get("partial_json") or "")
            case "message_delta":
                self.stop = delta.get("stop_reason") or self.stop
        return delta.get("text") or ""

    def reply(self) -> Reply:
        text, calls = "", []
        for index, block in self.blocks.items():
            streamed = "".join(self.pieces[index])
            if block["type"] == "tool_use":
                arguments = streamed or json.dumps(block.get("input") or {})
                calls.append(Call(id=block["id"], name=block["name"], arguments=arguments))
            elif block["type"] == "text":
                text += (block.get("text") or "") + streamed
        return Reply(text=text, calls=calls, usage=self._usage())

    def _usage(self) -> Usage:
        read, written = (self.usage.get(f"cache_{name}_input_tokens", 0) for name in ("read", "creation"))
        return Usage(
            input_tokens=self.usage.get("input_tokens", 0) + read + written,
            output_tokens=self.usage.get("output_tokens", 0),
            thinking_tokens=self.usage.get("output_tokens_details", {}).get("thinking_tokens") or 0,
            cache_read_tokens=read,
            cache_write_tokens=written,
            cache_write_1h_tokens=self.usage.get("cache_creation", {}).get("ephemeral_1h_input_tokens") or 0,
        )
