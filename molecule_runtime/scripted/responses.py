"""OpenAI's responses. A tool in a namespace is known to scripts as `namespace__name`."""

import hashlib
import itertools
import json
from collections.abc import Iterator
from typing import Any

from molecule_runtime.kernel.transcript import Call
from molecule_runtime.scripted import chat_completions
from molecule_runtime.scripted.asked import Asked, Message, Refused, check_tool
from molecule_runtime.scripted.script import Answer, event, pieces

PATH = "/responses"
ONLY_IN_CHAT = {"messages", "max_tokens", "max_completion_tokens", "reasoning_effort", "response_format", "verbosity"}
ONLY_IN_CHAT |= {"stop", "seed", "n", "logit_bias"}
Item = dict[str, Any]

error = chat_completions.error


def read(body: dict[str, Any]) -> Asked:
    _check(body)
    items = [{"role": "user", "content": body["input"]}] if isinstance(body["input"], str) else body["input"]
    messages: list[Message] = []
    for item in items:
        kind = item.get("type", "message")
        if kind.endswith("_call_output"):
            messages.append(Message("tool", _text(item["output"]), call_id=item["call_id"]))
        elif kind == "message" and item["role"] != "assistant":
            parts = _parts(item, "input_text", "input_image", "input_file")
            images = [part["image_url"] for part in parts if part["type"] == "input_image"]
            role = "user" if item["role"] == "user" else "system"
            messages.append(Message(role, _text(item["content"]), images=images))
        elif kind != "additional_tools":
            if not messages or messages[-1].role != "assistant":  # one reply is several items
                messages.append(Message("assistant"))
            _extend(messages[-1], item)
    system = [body.get("instructions"), *(message.text for message in messages if message.role == "system")]
    said = [message for message in messages if message.role != "system"]
    return Asked("responses", body["model"], "\n\n".join(filter(None, system)), said, list(_tools(body)), body)


def _check(body: dict[str, Any]) -> None:
    unknown = sorted(body.keys() & ONLY_IN_CHAT)
    if unknown or "include_usage" in (body.get("stream_options") or {}):
        raise Refused(f"Unknown parameter: {unknown[0] if unknown else 'stream_options.include_usage'!r}.")
    for tool in body.get("tools") or []:
        if tool["type"] == "function":
            check_tool(tool["name"], tool.get("parameters") or {})
    items = body["input"] if isinstance(body["input"], list) else []
    thoughts = {item.get("id") for item in items if item.get("type") == "reasoning"}
    for item in items:
        _, _, thought = (item.get("id") or "").partition("_after_")
        if thought and f"rs_{thought}" not in thoughts:
            raise Refused(f"Item {item['id']!r} was provided without its required 'reasoning' item.")
        if len(item.get("call_id") or "") > 64:
            raise Refused("Invalid 'call_id': string too long. Expected a string with maximum length 64.")


def _parts(item: Item, *kinds: str) -> list[Item]:
    parts: list[Item] = [] if isinstance(item["content"], str) else item["content"]
    if wrong := [part["type"] for part in parts if part["type"] not in kinds]:
        raise Refused(f"Invalid value: {wrong[0]!r}. Supported values are: {', '.join(kinds)}.")
    return parts


def _encrypted(thinking: str) -> str:
    return hashlib.sha256(thinking.encode(errors="surrogatepass")).hexdigest()


def _extend(reply: Message, item: Item) -> None:
    match item.get("type", "message"):
        case "message":
            _parts(item, "output_text", "refusal")
            reply.text += _text(item["content"])
        case "reasoning":
            if not item.get("encrypted_content"):
                raise Refused("A reasoning item needs its encrypted content: items are not stored.", 404)
            if item["encrypted_content"] != _encrypted(thinking := _text(item["summary"])):
                raise Refused("The encrypted content could not be verified.", code="invalid_encrypted_content")
            reply.thinking += thinking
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
    failure = {"code": code or "server_error", "message": message}
    response = _envelope("failed", "") | {"status": "failed", "error": failure}
    return event({"type": "response.failed", "response": response, "sequence_number": 0}, "response.failed")


def _envelope(response_id: str, model: str) -> Item:
    head = {"id": f"resp_{response_id}", "object": "response", "created_at": 1, "model": model, "output": []}
    return head | {"parallel_tool_calls": True, "tool_choice": "auto", "tools": []}


def response_body(answer: Answer) -> dict[str, Any]:
    say = answer.say
    output: list[Item] = []
    if say.thinking:
        summary = [{"type": "summary_text", "text": say.thinking}]
        body = answer.asked.body
        sealed = body.get("store") is not False or "reasoning.encrypted_content" in (body.get("include") or ())
        content = _encrypted(say.thinking) if sealed else None
        output.append({"id": f"rs_{answer.id}", "type": "reasoning", "summary": summary, "encrypted_content": content})
    if say.text:
        parts = [{"type": "output_text", "text": say.text, "annotations": []}]
        output.append({"type": "message", "role": "assistant", "status": "completed", "content": parts})
    output += [_call(call, _tools(answer.asked.body).get(call.name, {})) for call in answer.calls]
    cut_by = say.stop or ("content_filter" if say.refused else "max_output_tokens" if say.cut_off else None)
    tie = f"_after_{answer.id}" if say.thinking else f"_{answer.id}"  # such an item may come back only with its thought
    return _envelope(answer.id, answer.asked.model) | {
        "status": "incomplete" if cut_by else "completed",
        "incomplete_details": cut_by and {"reason": cut_by},
        "output": [
            {"id": f"{'msg' if 'role' in item else 'fc'}_{index}{tie}", **item} for index, item in enumerate(output)
        ],
        "usage": {
            "input_tokens": answer.input_tokens,
            "input_tokens_details": {"cached_tokens": say.cached, "cache_write_tokens": 0},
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
    numbers = itertools.count()

    def send(kind: str, fields: Item) -> str:
        return event({"type": f"response.{kind}", "sequence_number": next(numbers), **fields}, f"response.{kind}")

    response = response_body(answer)
    begun: Item = response | {"status": "in_progress", "incomplete_details": None, "output": [], "usage": None}
    yield send("created", {"response": begun})
    for index, item in enumerate(response["output"]):
        empty = {key: type(item[key])() for key in ("content", "summary", "arguments") if key in item}
        unsealed = {"encrypted_content": None} if item["type"] == "reasoning" else {}
        yield send("output_item.added", {"output_index": index, "item": item | empty | unsealed})
        for kind, more in _item_events(item):
            yield send(kind, {"item_id": item["id"], "output_index": index, **more})
        yield send("output_item.done", {"output_index": index, "item": item})
    yield send(response["status"], {"response": response})


def _item_events(item: Item) -> Iterator[tuple[str, Item]]:
    """Yield the events between an item's start and its end."""
    if item["type"] == "function_call":
        yield from (("function_call_arguments.delta", {"delta": piece}) for piece in pieces(item["arguments"]))
        yield "function_call_arguments.done", {"name": item["name"], "arguments": item["arguments"]}
    elif item["type"] in ("message", "reasoning"):
        is_text = item["type"] == "message"
        [part] = item["content" if is_text else "summary"]
        part_name = "content_part" if is_text else "reasoning_summary_part"
        text_name = "output_text" if is_text else "reasoning_summary_text"
        at: Item = {"content_index": 0, "logprobs": []} if is_text else {"summary_index": 0}
        yield f"{part_name}.added", at | {"part": part | {"text": ""}}
        yield from ((f"{text_name}.delta", at | {"delta": piece}) for piece in pieces(part["text"]))
        yield f"{text_name}.done", at | {"text": part["text"]}
        yield f"{part_name}.done", at | {"part": part}
