import hashlib
import json
import subprocess
import sys

import pytest
from openai.types.shared import ChatModel
from pydantic_ai.providers.openai import OpenAIProvider

from molecule_runtime.adapters.builtin import BuiltinAdapter
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Call, Input, Reply, Result
from molecule_runtime.models import providers
from molecule_runtime.models.providers import Protocol
from molecule_runtime.scripted import Say, call
from molecule_runtime.spec import AgentSpec
from tests.molecule_runtime.kit import Work, builtin, tool
from tests.molecule_runtime.models.raw import calling, chat, intercept, once

ADD = tool("add", lambda a, b: a + b)
ADDING = [Say(calls=[call("add", a=1, b=2)], thinking="Hmm."), "It is 3."]
KEY = {"OPENAI_API_KEY": "a-dummy-key"}


@pytest.mark.parametrize(
    ("prefix", "key", "address", "path"),
    [
        ("azure", "AZURE_OPENAI_API_KEY", "AZURE_OPENAI_ENDPOINT", "/openai/v1/chat/completions"),
        ("azure-responses", "AZURE_OPENAI_API_KEY", "AZURE_OPENAI_ENDPOINT", "/openai/v1/responses"),
        ("deepseek", "DEEPSEEK_API_KEY", "DEEPSEEK_BASE_URL", "/v1/chat/completions"),
        ("groq", "GROQ_API_KEY", "GROQ_BASE_URL", "/openai/v1/chat/completions"),
        ("llamacpp", "LLAMACPP_API_KEY", "LLAMACPP_BASE_URL", "/v1/chat/completions"),
        ("ollama", "OLLAMA_API_KEY", "OLLAMA_BASE_URL", "/v1/chat/completions"),
        ("openrouter", "OPENROUTER_API_KEY", "OPENROUTER_BASE_URL", "/v1/chat/completions"),
        ("vllm", "VLLM_API_KEY", "VLLM_BASE_URL", "/v1/chat/completions"),
        ("xai", "XAI_API_KEY", "XAI_BASE_URL", "/v1/chat/completions"),
    ],
)
def test_a_provider_is_called_with_its_own_secrets(server, prefix, key, address, path):
    server.script, server.key = ADDING, "its-own-key"
    seen = intercept(server, once())
    agent = builtin(server, f"{prefix}:some-model", ADD, env={key: server.key, address: server.url, **KEY})
    work = Work(agent)

    assert (work.run().result, work.results) == ("It is 3.", [("ok", "3")])
    assert {asked for asked, _ in seen} == {path}
    assert work.store.entries[0].model == f"{prefix}:some-model"


def test_any_other_provider_of_the_library_is_called_as_the_library_does(server, monkeypatch):
    server.script = ADDING
    monkeypatch.setenv("HEROKU_INFERENCE_URL", server.url)
    assert "HEROKU_INFERENCE_KEY" in Work(builtin(server, "heroku:some-model", ADD)).run().detail

    monkeypatch.setenv("HEROKU_INFERENCE_KEY", server.key)
    assert Work(builtin(server, "heroku:some-model", ADD)).run().result == "It is 3."


@pytest.mark.parametrize(
    ("model", "env", "problem"),
    [
        ("gemini:any", {}, "needs the secret GOOGLE_API_KEY"),
        ("google:any", {"GEMINI_API_KEY": "k"}, "pip install 'molecule-platform[google]'"),
        ("mistral:any", {"MISTRAL_API_KEY": "k"}, "pip install 'molecule-platform[mistral]'"),
        ("bedrock:any", {"AWS_REGION": "us-east-1"}, "AWS_BEARER_TOKEN_BEDROCK, or AWS_ACCESS_KEY_ID"),
        ("bedrock:any", {"AWS_BEARER_TOKEN_BEDROCK": "k"}, "needs the secret AWS_REGION"),
        ("bedrock:any", {"AWS_BEARER_TOKEN_BEDROCK": "k", "AWS_REGION": "r"}, "molecule-platform[bedrock]"),
        ("azure:any", {"AZURE_OPENAI_API_KEY": "k"}, "needs the secret AZURE_OPENAI_ENDPOINT"),
        ("vllm:any", {}, "needs the secret VLLM_BASE_URL"),
        ("opnai:any", {}, "The providers are openai, anthropic"),
    ],
)
def test_preflight_names_the_secret_or_the_extra(model, env, problem, monkeypatch):
    monkeypatch.setattr(providers, "has_sdk", lambda provider: not providers.PROVIDERS[provider].sdk)
    as_fallback = AgentSpec(model="ollama:any", runtime_config={"fallback_models": [model]})

    for spec in (AgentSpec(model=model), as_fallback):
        (found,) = BuiltinAdapter.preflight(spec, env)
        assert problem in found


def test_the_platform_judges_a_model_without_importing_the_library():
    code = """
import sys
from molecule_runtime.agent.preflight import preflight
from molecule_runtime.spec import AgentSpec
for runtime in ("builtin", "langgraph", "openclaw"):
    assert preflight(AgentSpec(runtime=runtime, model="ollama:any"), {}) == []
assert preflight(AgentSpec(model="together:any"), {}) == []
print(sorted({"pydantic_ai", "openai", "anthropic", "genai_prices"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], env={}, text=True) == "[]\n"


@pytest.mark.parametrize(
    ("address", "vendor"),
    [
        ("https://openrouter.ai/api/v1", "openrouter"),
        ("https://generativelanguage.googleapis.com/v1beta/openai/", "google"),
        ("https://acme.openai.azure.com/openai/v1", "azure"),
        ("https://api.deepseek.com", "deepseek"),
        ("http://127.0.0.1:8000/v1", "openai"),
    ],
)
def test_a_provider_behind_the_openai_prefix_is_known_by_its_address(address, vendor):
    endpoint = providers.endpoint("openai:any", {"OPENAI_BASE_URL": address})

    assert (endpoint.vendor, endpoint.protocol, endpoint.base_url) == (vendor, Protocol.CHAT, address.rstrip("/"))


@pytest.mark.parametrize(
    ("model", "protocol"),
    [
        ("openai:gpt-6-astra", "responses"),
        ("openai:gpt-5.6-luna", "responses"),
        ("openai:gpt-5.4-pro", "responses"),
        ("openai:gpt-4o", "openai"),
        ("openai:qwen3:8b", "openai"),
        ("openai-responses:gpt-4o", "responses"),
        ("openai-chat:gpt-5.4-pro", "openai"),
    ],
)
def test_a_model_is_called_over_the_protocol_that_it_needs(server, model, protocol):
    server.script = ADDING

    assert Work(builtin(server, model, ADD)).run().result == "It is 3."
    assert ({asked.protocol for asked in server.requests}, server.refusals) == ({protocol}, [])


def test_no_model_that_the_library_knows_to_need_responses_starts_on_chat_completions():
    flag = "openai_chat_function_tools_require_reasoning_off"
    profiles = {name: OpenAIProvider.model_profile(name) for name in ChatModel.__args__}
    needy = [name for name, known in profiles.items() if known.get(flag) and not name.startswith("gpt-5.4")]

    assert needy
    assert {providers.endpoint(f"openai:{name}", KEY).protocol for name in needy} == {Protocol.RESPONSES}


@pytest.mark.parametrize(
    ("model", "refused", "refusal", "protocol"),
    [
        ("openai:next", "/completions", (400, {"error": {"message": "Use /v1/responses for tools."}}), "responses"),
        ("openai:next", "/completions", (404, {"error": {"message": "Only in the Responses API."}}), "responses"),
        *(("openai:gpt-5.4-pro", "/responses", (status, {}), "openai") for status in (400, 403, 404, 500)),
    ],
)
def test_a_server_that_wants_the_other_protocol_gets_it(server, model, refused, refusal, protocol):
    server.script = ADDING
    intercept(server, lambda path, _: refusal if path.endswith(refused) else None)
    work = Work(builtin(server, model, ADD))

    assert work.run().result == "It is 3."
    assert [asked.protocol for asked in server.requests] == [protocol] * 2
    assert [name for name, _ in work.audit.events if name != "back_off"] == ["protocol_changed"]


def test_a_forced_protocol_is_kept_whatever_the_server_says(server):
    server.script = ADDING

    ending = Work(builtin(server, "openai-chat:gpt-6-astra", ADD)).run()

    assert (ending.reason, "use /v1/responses" in ending.detail) == (Reason.ERROR, True)


def test_options_written_for_chat_completions_keep_their_meaning_over_responses(server):
    server.script = ["Done."]
    shape = {"name": "it", "schema": {"type": "object"}}
    options = {
        "max_tokens": 500,
        "reasoning_effort": "low",
        "response_format": {"type": "json_schema", "json_schema": shape},
        "tool_choice": {"type": "function", "function": {"name": "add"}},
        "temperature": 1,
    }
    for model in ("openai:gpt-4o", "openai:gpt-6-luna"):
        assert Work(builtin(server, model, ADD, model_options=options)).run().result == "Done."

    as_written, translated = (asked.body for asked in server.requests)
    assert as_written.items() >= options.items()
    assert (translated["max_output_tokens"], translated["reasoning"]["effort"]) == (500, "low")
    assert translated["text"] == {"format": {"type": "json_schema", **shape}}
    assert (translated["tool_choice"], translated["temperature"]) == ({"type": "function", "name": "add"}, 1)
    assert translated["store"] is False


@pytest.mark.parametrize(
    ("model", "options"),
    [("openai:gpt-6-luna", {"seed": 7, "reasoning_effort": "none"}), ("anthropic:any", {"temperature": 0, "top_k": 3})],
)
def test_options_that_only_the_older_protocol_has_are_still_sent(server, model, options):
    server.script = ["Done."]

    assert Work(builtin(server, model, ADD, model_options=options)).run().result == "Done."
    assert server.requests[0].body.items() >= options.items()


def test_a_name_that_a_server_repeats_in_each_piece_is_read_once(server):
    server.script = ["Done."]
    pieces = [{"tool_calls": [{"id": "a", "function": {"name": "add", "arguments": a}}]} for a in ('{"a":1,', '"b":2}')]
    intercept(server, once(chat(*pieces, finish="tool_calls")))
    work = Work(builtin(server, "openai:any", ADD))

    assert (work.run().result, work.results) == ("Done.", [("ok", "3")])


def test_a_retired_model_is_called_all_the_same_with_a_warning(server):
    server.script = ["Still here."]
    work = Work(builtin(server, "anthropic:claude-1.0"))

    assert work.run().result == "Still here."
    [(name, said)] = work.audit.events
    assert (name, "claude-1.0 is deprecated" in said["why"]) == ("model_deprecated", True)


SIGNATURE = {"google": {"thought_signature": "SIGNED"}}
DETAIL = {"type": "reasoning.text", "index": 0}


@pytest.mark.parametrize(
    ("deltas", "expected"),
    [
        ([{"reasoning": "Hm"}, {"reasoning": "m."}, calling()], {"reasoning": "Hmm."}),
        ([{"reasoning_content": "Hmm."}, calling()], {"reasoning_content": "Hmm."}),
        ([calling(extra_content=SIGNATURE)], calling(extra_content=SIGNATURE)),
        (
            [{"reasoning_details": [DETAIL | piece]} for piece in ({"text": "Hm"}, {"text": "m."}, {"signature": "S"})]
            + [calling()],
            {"reasoning_details": [DETAIL | {"text": "Hmm.", "signature": "S"}]},
        ),
    ],
)
def test_reasoning_goes_back_as_it_came_and_only_to_its_model(server, deltas, expected):
    server.script = ["It is 3."]
    intercept(server, once(chat(*deltas, finish="tool_calls")))
    work = Work(builtin(server, "openai:any", ADD))
    assert work.run().result == "It is 3."
    Work(builtin(server, "openai:other", ADD), history=work.history).run()

    same, other = (asked.body["messages"][2] for asked in server.requests)
    assert same.items() >= expected.items()
    assert other == {"role": "assistant", "content": None, **calling()}


def test_thinking_as_the_first_release_stored_it_goes_back(server):
    server.script = ["Done."]
    signature = hashlib.sha256(b"Hmm.").hexdigest()
    blocks = [{"type": "thinking", "thinking": "Hmm.", "signature": signature}, {"type": "tool_use"}]
    stored = {
        "openai:scripted": {"reasoning_content": "Hmm."},
        "anthropic:scripted": {"blocks": blocks, "checksum": 3469150485},
    }
    for model, native in stored.items():
        reply = Reply(calls=[Call(id="c", name="add")], model=model, native=native)
        history = [Input(text="Add."), reply, Result(id="c", name="add", content="3"), Reply(text="3")]
        Work(builtin(server, model, ADD), history=history).run()

    assert [asked.messages[1].thinking for asked in server.requests] == ["Hmm.", "Hmm."]


@pytest.mark.parametrize("index", [{}, {"index": 0}])
def test_calls_that_a_server_does_not_number_are_told_apart_by_id(server, index):
    server.script = ["Done."]
    intercept(server, once(chat(calling(call_id="a", **index), calling(call_id="b", **index), finish="stop")))
    work = Work(builtin(server, "openai:any", ADD))

    assert (work.run().result, work.results) == ("Done.", [("ok", "3"), ("ok", "3")])


def test_content_that_comes_as_a_list_is_read_without_its_thinking(server):
    thought = {"type": "thinking", "thinking": [{"type": "text", "text": "Hmm."}]}
    intercept(server, once(chat({"content": [thought, {"type": "text", "text": "Do"}]}, {"content": "ne."})))

    assert Work(builtin(server, "openai:any")).run().result == "Done."


def test_an_answer_may_speak_of_think_tags(server, name):
    server.script = [answer := "Some models write <think> first, and </think> after."]

    assert Work(builtin(server, name)).run().result == answer


TEXT, URL = {"text": {"type": "string"}}, {"url": {"type": "string"}}


@pytest.mark.parametrize(
    ("schema", "required"),
    [
        ({"type": "object", "properties": TEXT | URL, "anyOf": [{"required": ["text"]}, {"required": ["url"]}]}, []),
        ({"oneOf": [{"properties": TEXT | URL, "required": ["text", "url"]}, {"required": ["text"]}]}, ["text"]),
        ({"allOf": [{"properties": TEXT}, {"$ref": "#/$defs/a"}], "$defs": {"a": {"properties": URL}}}, []),
        ({"$ref": "#/$defs/a", "$defs": {"a": {"properties": TEXT | URL, "required": ["url"]}}}, ["url"]),
    ],
)
def test_a_tool_whose_schema_branches_at_its_root_is_offered(server, name, schema, required):
    server.script = ["Done."]

    assert Work(builtin(server, name, Tool("attach", "Attach it.", schema, None))).run().result == "Done."

    [asked] = server.requests
    offered = asked.body["tools"][0].get("function", asked.body["tools"][0])
    sent = offered.get("parameters") or offered["input_schema"]
    assert (sent["properties"], sent.get("required", [])) == (TEXT | URL, required)
    assert (
        json.dumps(next(schema[key] for key in ("anyOf", "oneOf", "allOf", "$ref") if key in schema))
        in offered["description"]
    )
