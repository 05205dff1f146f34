"""OpenAI's chat completions."""

import re
from collections.abc import Iterator
from typing import Any

from molecule_runtime.kernel.transcript import Call
from molecule_runtime.scripted.asked import Asked, Message, Refused, check_tool
from molecule_runtime.scripted.script import Answer, event, pieces

PATH = "/chat/completions"


def read(body: dict[str, Any]) -> Asked:
    if body.get("tools") == []:
        raise Refused("Invalid 'tools': empty array.")
    tools = [tool["function"]["name"] for tool in body.get("tools") or []]
    for tool in body.get("tools") or []:
        check_tool(tool["function"]["name"], tool["function"].get("parameters", {}))
    if not tools and body.get("parallel_tool_calls") is not None:
        raise Refused("'parallel_tool_calls' is only allowed when 'tools' are specified.")
    if tools and re.match(r"gpt-(5\.6|6)", body["model"]) and body.get("reasoning_effort") != "none":
        raise Refused(
            f"Function tools with reasoning_effort are not supported for {body['model']} in /v1/chat/completions. "
            "To use function tools, use /v1/responses or set reasoning_effort to 'none'."
        )
    messages = [_message(message) for message in body["messages"]]
    system = "\n\n".join(message.text for message in messages if message.role == "system")
    return Asked("openai", body["model"], system, [m for m in messages if m.role != "system"], tools, body)


def _message(message: dict[str, Any]) -> Message:
    content = message.get("content")
    if message.get("tool_calls") == []:
        raise Refused("Invalid 'tool_calls': empty array.")
    calls = [Call(id=call["id"], **call["function"]) for call in message.get("tool_calls") or []]
    if content in (None, []) and not calls:
        raise Refused("Invalid value for 'content': expected a string, got null.")
    if any(len(call.id) > 40 for call in calls):
        raise Refused("Invalid 'tool_calls.id': string too long. Expected a string with maximum length 40.")
    parts: list[Any] = [{"type": "text", "text": content}] if isinstance(content, str) else content or []
    return Message(
        role="system" if message["role"] == "developer" else message["role"],
        text="\n".join(part["text"] for part in parts if part["type"] == "text"),
        calls=calls,
        call_id=message.get("tool_call_id", ""),
        thinking=message.get("reasoning_content") or "",
        images=[part["image_url"]["url"] for part in parts if part["type"] == "image_url"],
    )


def overflow(tokens: int, window: int) -> Refused:
    message = f"This model's maximum context length is {window} tokens. However, your messages have {tokens} tokens."
    return Refused(message, code="context_length_exceeded")


def error(status: int, message: str, code: str | None) -> dict[str, Any]:
    kind = "invalid_request_error" if 400 <= status < 500 else "server_error"
    param = "reasoning_effort" if "reasoning_effort" in message else None
    return {"error": {"message": message, "type": kind, "param": param, "code": code}}


def error_event(message: str, code: str | None) -> str:
    return event(error(500, message, code))


def response_body(answer: Answer) -> dict[str, Any]:
    message: dict[str, Any] = {"role": "assistant", "content": answer.say.text or (None if answer.calls else "")}
    if answer.say.thinking:
        message["reasoning_content"] = answer.say.thinking
    if answer.calls:
        message["tool_calls"] = [_call(call, call.arguments) for call in answer.calls]
    choice = {"index": 0, "message": message, "finish_reason": _finish_reason(answer)}
    return _envelope(answer, "chat.completion", choices=[choice], usage=_usage(answer))


def stream(answer: Answer) -> Iterator[str]:
    def chunk(finish_reason: str | None = None, **delta: Any) -> str:
        choice = {"index": 0, "delta": delta, "finish_reason": finish_reason}
        return event(_envelope(answer, "chat.completion.chunk", choices=[choice]))

    yield chunk(role="assistant", content="")
    yield from (chunk(reasoning_content=piece) for piece in pieces(answer.say.thinking))
    yield from (chunk(content=piece) for piece in pieces(answer.say.text))
    for index, call in enumerate(answer.calls):
        yield chunk(tool_calls=[{"index": index, **_call(call, "")}])
        for piece in pieces(call.arguments):
            yield chunk(tool_calls=[{"index": index, "function": {"arguments": piece}}])
    yield chunk(_finish_reason(answer))
    if (answer.asked.body.get("stream_options") or {}).get("include_usage"):
        yield event(_envelope(answer, "chat.completion.chunk", choices=[], usage=_usage(answer)))
    yield "data: [DONE]\n\n"


def _envelope(answer: Answer, kind: str, **fields: Any) -> dict[str, Any]:
    return {"id": f"chatcmpl-{answer.id}", "object": kind, "created": 1, "model": answer.asked.model, **fields}


def _call(call: Call, arguments: str) -> dict[str, Any]:
    return {"id": call.id, "type": "function", "function": {"name": call.name, "arguments": arguments}}


def _finish_reason(answer: Answer) -> str:
    say = answer.say
    finished = "tool_calls" if answer.calls else "stop"
    return say.stop or ("content_filter" if say.refused else "length" if say.cut_off else finished)


def _usage(answer: Answer) -> dict[str, Any]:
    return {
        "prompt_tokens": answer.input_tokens,
        "completion_tokens": answer.output_tokens,
        "total_tokens": answer.input_tokens + answer.output_tokens,
        "prompt_tokens_details": {"cached_tokens": answer.say.cached},
        "completion_tokens_details": {"reasoning_tokens": answer.thinking_tokens},
    }
