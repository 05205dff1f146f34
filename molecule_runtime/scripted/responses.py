"""OpenAI's responses. A tool in a namespace is known to scripts as `namespace__name`."""

import json
from collections.abc import Iterator
from typing import Any

from molecule_runtime.kernel.transcript import Call
from molecule_runtime.scripted import chat_completions
from molecule_runtime.scripted.asked import Asked, Message, Refused
from molecule_runtime.scripted.script import Answer, event, pieces

PATH = "/responses"
Item = dict[str, Any]

error = chat_completions.error


def read(body: dict[str, Any]) -> Asked:
    items = [{"role": "user", "content": body["input"]}] if isinstance(body["input"], str) else body["input"]
    messages: list[Message] = []
    for item in items:
        kind = item.get("type", "message")
        if kind.endswith("_call_output"):
            messages.append(Message("tool", _text(item["output"]), call_id=item["call_id"]))
        elif kind == "message" and item["role"] != "assistant":
            messages.append(Message("user" if item["role"] == "user" else "system", _text(item["content"])))
        elif kind != "additional_tools":
            if not messages or messages[-1].role != "assistant":  # one reply is several items
                messages.append(Message("assistant"))
            _extend(messages[-1], item)
    system = [body.get("instructions"), *(message.text for message in messages if message.role == "system")]
    said = [message for message in messages if message.role != "system"]
    return Asked("responses", body["model"], "\n\n".join(filter(None, system)), said, list(_tools(body)), body)


def _extend(reply: Message, item: Item) -> None:
    match item.get("type", "message"):
        case "message":
            reply.text += _text(item["content"])
        case "reasoning":
            if not item.get("encrypted_content"):
                raise Refused("A reasoning item needs its encrypted content: items are not stored.", 404)
            reply.thinking += _text(item["summary"])
        case "function_call":
            reply.calls.append(Call(id=item["call_id"], name=_name(item), arguments=item["arguments"]))
        case "custom_tool_call":
            arguments = json.dumps({"input": item["input"]})
            reply.calls.append(Call(id=item["call_id"], name=_name(item), arguments=arguments))
        case kind:
            raise Refused(f"Invalid value for 'input.type': {kind!r}.")


def _text(content: str | list[Item]) -> str:
    return content if isinstance(content, str) else "\n".join(part["text"] for part in content if "text" in part)


def _name(item: Item) -> str:
    namespace = item.get("namespace", "functions")
    return str(item["name"]) if namespace == "functions" else f"{namespace}__{item['name']}"


def _tools(body: dict[str, Any]) -> dict[str, Item]:
    holders = [body, *(body["input"] if isinstance(body["input"], list) else [])]
    tools = []
    for tool in (tool for holder in holders for tool in holder.get("tools") or []):
        tools += [inner | {"namespace": tool["name"]} for inner in tool["tools"]] if "tools" in tool else [tool]
    return {_name(tool): tool for tool in tools if "name" in tool}


def overflow(tokens: int, window: int) -> Refused:
    return Refused("Your input exceeds the context window of this model.", code="context_length_exceeded")


def error_event(message: str, code: str | None) -> str:
    response = {"status": "failed", "error": {"code": code or "server_error", "message": message}}
    return event({"type": "response.failed", "response": response}, "response.failed")


def whole(answer: Answer) -> dict[str, Any]:
    say = answer.say
    output: list[Item] = []
    if say.thinking:
        summary = [{"type": "summary_text", "text": say.thinking}]
        output.append({"type": "reasoning", "summary": summary, "encrypted_content": answer.id})
    if say.text:
        content = [{"type": "output_text", "text": say.text, "annotations": []}]
        output.append({"type": "message", "role": "assistant", "status": "completed", "content": content})
    output += [_call(call, _tools(answer.asked.body).get(call.name, {})) for call in answer.calls]
    cut_by = "content_filter" if say.refused else "max_output_tokens" if say.cut_off else None
    return {
        "id": f"resp_{answer.id}",
        "object": "response",
        "created_at": 1,
        "model": answer.asked.model,
        "status": "incomplete" if cut_by else "completed",
        "incomplete_details": cut_by and {"reason": cut_by},
        "output": [{"id": f"item_{answer.id}_{index}", **item} for index, item in enumerate(output)],
        "usage": {
            "input_tokens": answer.input_tokens,
            "input_tokens_details": {"cached_tokens": 0},
            "output_tokens": answer.output_tokens,
            "output_tokens_details": {"reasoning_tokens": answer.thinking_tokens},
            "total_tokens": answer.input_tokens + answer.output_tokens,
        },
    }


def _call(call: Call, tool: Item) -> Item:
    item = {"call_id": call.id, "name": call.name} | {key: tool[key] for key in ("name", "namespace") if key in tool}
    if tool.get("type") == "custom":
        return item | {"type": "custom_tool_call", "input": json.loads(call.arguments)["input"]}
    return item | {"type": "function_call", "arguments": call.arguments}


def stream(answer: Answer) -> Iterator[str]:
    def send(kind: str, **fields: Any) -> str:
        return event({"type": f"response.{kind}", **fields}, f"response.{kind}")

    response = whole(answer)
    yield send("created", response=response | {"status": "in_progress", "output": [], "usage": None})
    for index, item in enumerate(response["output"]):
        is_text = item["type"] == "message"
        yield send("output_item.added", output_index=index, item=item | {"content": []} if is_text else item)
        for piece in pieces(answer.say.text) if is_text else []:
            yield send("output_text.delta", item_id=item["id"], output_index=index, content_index=0, delta=piece)
        yield send("output_item.done", output_index=index, item=item)
    yield send(response["status"], response=response)
