"""Anthropic's messages. Thinking is not kept: it is signed under the opening of one start of the program."""

import json
from collections import defaultdict

from molecule_runtime.adapters.cli.dialects.base import Dialect, Json, ToolResult, blocks_of, text_of
from molecule_runtime.kernel.transcript import Call, Reply, Result, Usage
from molecule_runtime.models.request.conversation import NO_TEXT, UserMessage, wire_id
from molecule_runtime.models.request.prompt import Prompt


class _Reader:
    def __init__(self) -> None:
        self.stop = ""
        self.usage: Json = {}
        self.blocks: dict[int, Json] = {}
        self.pieces: defaultdict[int, list[str]] = defaultdict(list)

    def feed(self, event: Json) -> str:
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


class Messages(Dialect):
    sdk = ("anthropic", "AsyncAnthropic")
    path = "/v1/messages"
    reader = _Reader

    def add_system_prompt(self, body: Json, prompt: str) -> Json:
        return body | {"system": [*blocks_of(body.get("system")), *blocks_of(prompt)]}

    def tool_results(self, item: Json) -> list[ToolResult]:
        return [
            ToolResult(block["tool_use_id"], text_of(block.get("content")), bool(block.get("is_error")))
            for block in blocks_of(item.get("content"))
            if block["type"] == "tool_result"
        ]

    def items(self, prompt: Prompt, model: str) -> list[Json]:
        messages: list[Json] = []

        def add(role: str, blocks: list[Json]) -> None:
            if messages and messages[-1]["role"] == role:
                messages[-1]["content"] += blocks
            elif blocks:
                messages.append({"role": role, "content": blocks})

        for message in prompt.messages:
            if isinstance(message, UserMessage):
                sources = [
                    {"type": "base64", "media_type": kind, "data": data} for kind, data in prompt.images_of(message)
                ]
                add("user", [*({"type": "image", "source": source} for source in sources), _text(message.text)])
            else:
                add("assistant", _assistant(message.reply))
                add("user", [_result(result) for result in message.results])
        return messages


def _assistant(reply: Reply) -> list[Json]:
    uses = [{"type": "tool_use", "id": wire_id(c.id), "name": c.name, "input": c.parsed or {}} for c in reply.calls]
    return [_text(reply.text), *uses] if reply.text.strip() else uses or [_text(NO_TEXT)]


def _result(result: Result) -> Json:
    block: Json = {"type": "tool_result", "tool_use_id": wire_id(result.id)}
    block["content"] = result.content if result.content.strip() else NO_TEXT
    return block if result.status == "ok" else block | {"is_error": True}


def _text(text: str) -> Json:
    return {"type": "text", "text": text}
