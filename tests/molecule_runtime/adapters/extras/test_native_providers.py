"""`builtin` on the providers that need an extra, through their real SDKs."""

import json
import os
import re

import pytest

from molecule_runtime.kernel import Reason
from molecule_runtime.models.calling import retrying
from molecule_runtime.scripted import Fault, Gate, Say, ScriptedModel, call
from tests.molecule_runtime.adapters.extras.native_wires import SIGNATURE, serve_them
from tests.molecule_runtime.kit import Work, builtin, tool

GEMINI, BEDROCK, MISTRAL = "google:gemini-3-flash-preview", "bedrock:us.anthropic.claude-sonnet-4-6", "mistral:any"
ADDING = Say("Adding.", [call("add", a=1, b=2)], thinking="x" * 20, tokens=(100, 20))
everywhere = pytest.mark.parametrize("model", [GEMINI, BEDROCK, MISTRAL])


@pytest.fixture
def server(monkeypatch, tmp_path):
    for variable in list(os.environ):
        if re.match(r"(?i)aws_|google_|gemini_|mistral_|openai_|anthropic_|otel_|\w+_proxy$", variable):
            monkeypatch.delenv(variable)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr(retrying, "FIRST_WAIT_S", 0.001)
    with ScriptedModel() as server:
        yield server


@pytest.fixture
def work(server):
    env = serve_them(server)
    return lambda model, **config: Work(builtin(server, model, tool("add", lambda a, b: a + b), env=env, **config))


@everywhere
def test_a_turn_resumes_with_what_the_provider_wants_back(server, work, model):
    server.script = [ADDING, Say("It is 3.", tokens=(150, 5), gate=(gate := Gate()))]
    adding = work(model)
    adding.stop_when(lambda: gate.arrived, Reason.CRASHED)
    gate.open()

    ending = adding.run()

    assert (ending.result, adding.results, server.refusals) == ("It is 3.", [("ok", "3")], [])
    assert (ending.usage.input_tokens, ending.usage.output_tokens) == (250, 25)
    assert ("x" * 20 if model == MISTRAL else SIGNATURE) in json.dumps(server.requests[-1].body)


@everywhere
def test_faults_pass_and_a_refused_key_is_named(server, work, model):
    server.script = [Say("Done.", faults=[Fault(503)])]
    assert (work(model).run().result, len(server.requests)) == ("Done.", 2)

    server.key = "another"
    assert re.search(r"Check the secret (GOOGLE_API_KEY|AWS_\w+|MISTRAL_API_KEY)", work(model).run().detail)


@pytest.mark.parametrize(
    ("model", "reason"),
    [(GEMINI, "MALFORMED_FUNCTION_CALL"), (GEMINI, "OTHER"), (BEDROCK, "malformed_tool_use"), (MISTRAL, "error")],
)
def test_a_broken_reply_runs_no_call(server, work, model, reason):
    replies = iter([Say(calls=ADDING.calls, stop=reason), "Done."])
    server.script = lambda asked: next(replies)
    broken = work(model)

    assert (broken.run().result, broken.results) == ("Done.", [])


@pytest.mark.parametrize(
    ("model", "options", "sent"),
    [
        (GEMINI, {"generationConfig": {"seed": 7}}, {"generationConfig": {"seed": 7, "maxOutputTokens": 50}}),
        (BEDROCK, {"top_k": 7}, {"additionalModelRequestFields": {"top_k": 7}, "inferenceConfig": {"maxTokens": 50}}),
        (MISTRAL, {"safe_prompt": True}, {"safe_prompt": True, "max_tokens": 50}),
    ],
)
def test_model_options_reach_the_request(server, work, model, options, sent):
    server.script = ["Done."]

    assert work(model, model_options=options | {"max_tokens": 50}).run().result == "Done."

    body = server.requests[0].body
    for name, value in sent.items():
        assert body[name].items() >= value.items() if isinstance(value, dict) else body[name] == value


@everywhere
def test_it_can_go_on_from_the_steps_of_another_provider(server, work, model):
    server.scripts = {"first": [ADDING, Fault(503)]}
    server.script = ["It is 3."]

    assert (work("anthropic:first", fallback_models=[model]).run().result, server.refusals) == ("It is 3.", [])
