import asyncio
import json

import httpx
import pytest

from molecule_runtime.scripted import Gate, Say, call
from tests.molecule_runtime.kit import until

USER = {"role": "user", "content": "Hello."}
CALLED = {"role": "assistant", "tool_calls": [{"id": "1", "function": {"name": "add", "arguments": "{}"}}]}
ANSWERED = {"role": "tool", "tool_call_id": "1", "content": "3"}
USED = {"role": "assistant", "content": [{"type": "tool_use", "id": "1", "name": "add", "input": {}}]}
RESULT = {"type": "tool_result", "tool_use_id": "1", "content": "3"}
FORGED = {"role": "assistant", "content": [{"type": "thinking", "thinking": "Hmm.", "signature": "forged"}]}


def post(server, path, messages):
    body = {"model": "any", "max_tokens": 10, "messages": messages}
    return httpx.post(f"{server.url}/v1/{path}", json=body, headers={"x-api-key": server.key}, verify=False)


@pytest.mark.parametrize(
    ("path", "messages", "why"),
    [
        ("chat/completions", [USER, CALLED], "without results"),
        ("chat/completions", [USER, CALLED, USER, ANSWERED], "without results"),
        ("chat/completions", [USER, CALLED, ANSWERED, ANSWERED], "answers no open call"),
        ("chat/completions", [USER, CALLED, ANSWERED, CALLED, ANSWERED], "must be unique"),
        ("chat/completions", [USER, {"role": "assistant", "content": None}], "got null"),
        ("chat/completions", ["Hello."], "malformed"),
        ("messages", [USER, USED, USER], "without results"),
        ("messages", [{"role": "user", "content": [RESULT]}], "answers no open call"),
        ("messages", [USER, USED, {"role": "user", "content": [{"type": "text", "text": "x"}, RESULT]}], "come first"),
        ("messages", [USER, FORGED, USER], "signature"),
        ("messages", [{"role": "user", "content": " "}], "non-whitespace"),
        ("messages", [], "at least one"),
    ],
)
def test_it_refuses_what_a_provider_refuses(server, path, messages, why):
    server.script = ["Never said."]

    response = post(server, path, messages)

    assert (response.status_code, server.requests) == (400, [])
    assert why in response.json()["error"]["message"]


def test_it_answers_without_streaming_too(server):
    server.script = [Say(calls=[call("add", a=1)]), "Three."]

    assert post(server, "messages", [USER]).json()["content"][0]["input"] == {"a": 1}
    second = post(server, "chat/completions", [USER, CALLED, ANSWERED]).json()
    assert second["choices"][0]["message"]["content"] == "Three."


def test_it_holds_hundreds_of_requests_at_once(server):
    server.script, server.key = [Say("Released.", gate=(gate := Gate()))], ""
    body = json.dumps({"model": "any", "messages": [USER]})

    async def ask():
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        writer.write(f"POST /v1/chat/completions HTTP/1.1\r\ncontent-length: {len(body)}\r\n\r\n{body}".encode())
        await reader.readuntil(b"Released.")
        writer.close()

    async def main():
        asking = asyncio.gather(*(ask() for _ in range(400)))  # both ends count towards a limit of 1,024 open files
        await until(lambda: gate.arrived == 400)
        gate.open()
        await asking

    asyncio.run(main())

    assert len(server.requests) == 400
