import httpx
import openai
import pytest
from openai.types.responses import ResponseStreamEvent
from pydantic import TypeAdapter

from molecule_runtime.scripted import Say, ScriptedModel, call

TOOLS = [{"type": "namespace", "name": "maths", "description": "", "tools": [{"type": "function", "name": "add"}]}]


@pytest.fixture
def responses():
    with ScriptedModel([Say("Adding", calls=[call("add", a=1)], thinking="Hmm", tokens=(7, 3)), "Done"]) as model:
        yield openai.OpenAI(base_url=f"{model.url}/v1", api_key=model.key).responses


def test_the_official_client_streams_a_call_and_sends_its_result(responses):
    asked = [{"role": "user", "content": "Add"}]
    reply = list(responses.create(model="any", input=asked, tools=TOOLS, stream=True))[-1].response
    called = reply.output[-1]
    assert (called.namespace, called.name, reply.output_text, reply.usage.total_tokens) == (
        "maths",
        "add",
        "Adding",
        10,
    )

    result = {"type": "function_call_output", "call_id": called.call_id, "output": "1"}
    assert responses.create(model="any", input=[*asked, *reply.output, result]).output_text == "Done"


def test_a_call_without_its_result_is_refused(responses):
    reply = responses.create(model="any", input="Add", tools=TOOLS)
    with pytest.raises(openai.BadRequestError, match="without results"):
        responses.create(model="any", input=[{"role": "user", "content": "Add"}, *reply.output])


def test_every_event_is_one_that_the_official_types_allow(server):
    server.script = [Say("Adding.", [call("add", a=1)], thinking="Hmm.")]

    body = {"model": "any", "input": "Add", "stream": True}
    stream = httpx.post(f"{server.url}/v1/responses", json=body, headers={"x-api-key": server.key}, trust_env=False)

    events = [line.removeprefix("data: ") for line in stream.text.splitlines() if line.startswith("data: ")]
    assert [TypeAdapter(ResponseStreamEvent).validate_json(event).sequence_number for event in events[:12]] == [
        *range(12)
    ]
    assert TypeAdapter(ResponseStreamEvent).validate_json(events[-1]).type == "response.completed"


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda items: {"max_tokens": 5}, "Unknown parameter"),
        (lambda items: {"input": [items[0], *items[2:]]}, "without its required 'reasoning' item"),
        (lambda items: items[1].update(encrypted_content="other"), "could not be verified"),
        (lambda items: items[0].update(content=[{"type": "text", "text": "Add"}]), "Invalid value: 'text'"),
        (lambda items: {"tools": [{"type": "function", "name": "a", "parameters": {"anyOf": []}}]}, "top level"),
    ],
)
def test_a_request_that_openai_refuses_is_refused(server, spoil, said):
    server.script = [Say(calls=[call("add", a=1)], thinking="Hmm."), "Done"]
    responses = openai.OpenAI(base_url=f"{server.url}/v1", api_key=server.key).responses
    output = [item.to_dict() for item in responses.create(model="any", input="Add").output]
    result = {"type": "function_call_output", "call_id": output[-1]["call_id"], "output": "1"}
    items = [{"role": "user", "content": "Add"}, *output, result]
    assert responses.create(model="any", input=items).output_text == "Done"

    with pytest.raises(openai.BadRequestError, match=said):
        responses.create(model="any", input=items, extra_body=spoil(items))
