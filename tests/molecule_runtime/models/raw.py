"""Makes the scripted server answer as some provider does, going by that provider's docs and its SDK's source."""

import json

from molecule_runtime.scripted.script import event


def intercept(server, answer):
    """`answer(path, body)` gives (status, body[, headers]), a list of events, or None to leave it to the script.

    Returns the list of every (path, body) that arrives.
    """
    scripted, seen = server._handle, []

    async def handle(connection, path, headers, data):
        seen.append((path, body := json.loads(data)))
        match answer(path, body):
            case None:
                await scripted(connection, path, headers, data)
            case list(events):
                connection.start(200, "text/event-stream")
                await connection.send("".join(event(each, each.get("type", "")) for each in events))
                await connection.send("")
            case refusal:
                await connection.respond(*refusal)

    server._handle = handle
    return seen


def refusing(server, condition, status=400, body=None, headers=None):
    """Refuse each request whose JSON meets the condition, by default in words that say nothing."""
    refusal = (status, body or {"error": {"message": "No."}}, headers)
    return intercept(server, lambda _, request: refusal if condition(json.dumps(request)) else None)


def once(*replies):
    """An `answer` that gives these, and then leaves it to the script."""
    left = list(replies)
    return lambda *_: left.pop(0) if left else None


def chat(*deltas, finish="stop", usage=None):
    """A stream of chat completions."""
    head = {"id": "chatcmpl-1", "object": "chat.completion.chunk", "created": 1, "model": "any"}
    chunks = [head | {"choices": [{"index": 0, "delta": delta}]} for delta in deltas]
    return [*chunks, head | {"choices": [{"index": 0, "delta": {}, "finish_reason": finish}], "usage": usage}]


def calling(name="add", call_id="call_1", **more):
    """A delta that calls a tool."""
    function = {"name": name, "arguments": '{"a":1,"b":2}'}
    return {"tool_calls": [{"id": call_id, "type": "function", "function": function, **more}]}
