"""Converts between the transcript and the SDK's items, which are those of OpenAI's Responses."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from agents import ModelResponse
from agents import Usage as SdkUsage
from agents.models.fake_id import FAKE_RESPONSES_ID
from openai.types import responses
from openai.types.responses.response_usage import InputTokensDetails, OutputTokensDetails

from molecule_runtime.kernel.transcript import Call, Reply, Result, Usage
from molecule_runtime.models.request.conversation import AssistantMessage, Message, UserMessage

Item = dict[str, Any]


def from_chat(messages: Sequence[Item]) -> list[Item]:
    found: list[Item] = []
    for message in messages:
        if message["role"] == "tool":
            found.append(
                {"type": "function_call_output", "call_id": message["tool_call_id"], "output": message["content"]}
            )
        elif message["content"]:
            found.append({"role": message["role"], "content": message["content"]})
        found += [{"type": "function_call", "call_id": c["id"], **c["function"]} for c in message.get("tool_calls", ())]
    return found


def to_messages(said: Sequence[Item], stored: Mapping[str, Reply]) -> list[Message]:
    """Write items for our own model layer. `stored` has whole replies, with their thinking, by first call."""
    results, messages = told(said), list[Message]()
    reply: Reply | None = None
    for item in said:
        if item.get("type") == "function_call" or item.get("role") == "assistant":
            if reply is None:
                messages.append(AssistantMessage(reply := Reply(), []))
            reply.text += _text(item.get("content"))
            reply.calls += [_call(item)] if "call_id" in item else []
        elif item.get("type") != "reasoning":
            reply = None
            messages += [UserMessage(_text(item["content"]))] if "role" in item else []
    for message in messages:
        if isinstance(message, AssistantMessage) and (calls := message.reply.calls):
            message.results = [Result(id=call.id, name=call.name, content=results.get(call.id, "")) for call in calls]
            if (whole := stored.get(calls[0].id)) and whole.calls == calls:
                message.reply = whole
    return messages


def told(said: Sequence[Item]) -> dict[str, str]:
    """Return what the model is told of its calls, by their ids."""
    return {item["call_id"]: _text(item["output"]) for item in said if item.get("type") == "function_call_output"}


def outline(said: Sequence[Item]) -> list[Any]:
    """List what tells a request from others that are made at the same time."""
    return [item.get("call_id") or _text(item.get("content")) for item in said]


def reply_of(output: Sequence[Any], usage: Any, response_id: str | None) -> Reply:
    made = [item.model_dump(mode="json", exclude_none=True, by_alias=True, warnings=False) for item in output]
    return Reply(
        text="".join(_text(item["content"]) for item in made if item["type"] == "message"),
        calls=[_call(item) for item in made if item["type"] == "function_call"],
        usage=_usage(usage) if usage else Usage(),
        native={"output": made, "response_id": None if response_id == FAKE_RESPONSES_ID else response_id},
    )


def response_of(reply: Reply) -> Any:
    usage = _response_usage(reply.usage)
    return ModelResponse(_response(reply).output, SdkUsage(requests=1, **dict(usage)), reply.native.get("response_id"))


def events_of(reply: Reply) -> Iterator[Any]:
    response = _response(reply)
    if reply.text:
        place: Item = {"item_id": FAKE_RESPONSES_ID, "content_index": 0, "output_index": 0, "sequence_number": 0}
        yield responses.ResponseTextDeltaEvent(
            type="response.output_text.delta", delta=reply.text, logprobs=[], **place
        )
    for n, item in enumerate(response.output):
        yield responses.ResponseOutputItemDoneEvent.construct(
            type="response.output_item.done", item=item, output_index=n
        )
    yield responses.ResponseCompletedEvent.construct(type="response.completed", response=response)


def _response(reply: Reply) -> responses.Response:
    output = reply.native.get("output")
    if output is None:  # our own model layer made it
        part = {"type": "output_text", "text": reply.text, "annotations": []}
        text = {
            "type": "message",
            "id": FAKE_RESPONSES_ID,
            "role": "assistant",
            "status": "completed",
            "content": [part],
        }
        output = [text] if reply.text else []
        output += [{"type": "function_call", "name": call.name, "arguments": call.arguments} for call in reply.calls]
    ids = (call.id for call in reply.calls)  # the kernel may have changed them
    output = [item | {"call_id": next(ids)} if item["type"] == "function_call" else item for item in output]
    response_id, usage = reply.native.get("response_id") or FAKE_RESPONSES_ID, _response_usage(reply.usage)
    return responses.Response.construct(id=response_id, model=reply.model, output=output, usage=usage)


def _call(item: Item) -> Call:
    return Call(id=item.get("call_id") or "", name=item["name"], arguments=item.get("arguments") or "{}")


def _text(content: Any) -> str:
    if not isinstance(content, list):
        return content if isinstance(content, str) else json.dumps(content) if content else ""
    return "".join(part.get("text") or part.get("refusal") or "" for part in content)


def _usage(usage: Any) -> Usage:
    return Usage(
        input_tokens=usage.input_tokens or 0,
        output_tokens=usage.output_tokens or 0,
        thinking_tokens=getattr(usage.output_tokens_details, "reasoning_tokens", 0) or 0,
        cache_read_tokens=getattr(usage.input_tokens_details, "cached_tokens", 0) or 0,
        cache_write_tokens=getattr(usage.input_tokens_details, "cache_write_tokens", 0) or 0,
    )


def _response_usage(usage: Usage) -> responses.ResponseUsage:
    cache: Item = {"cached_tokens": usage.cache_read_tokens, "cache_write_tokens": usage.cache_write_tokens}
    return responses.ResponseUsage(
        input_tokens=usage.input_tokens,
        output_tokens=usage.output_tokens,
        total_tokens=usage.input_tokens + usage.output_tokens,
        input_tokens_details=InputTokensDetails(**cache),
        output_tokens_details=OutputTokensDetails(reasoning_tokens=usage.thinking_tokens),
    )
