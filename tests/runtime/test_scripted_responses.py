import openai
import pytest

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
