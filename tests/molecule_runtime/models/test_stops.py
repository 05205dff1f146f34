import pytest

from molecule_runtime.kernel import Reason
from molecule_runtime.scripted import Say, call
from tests.molecule_runtime.kit import Work, builtin, tool
from tests.molecule_runtime.models.raw import chat, intercept, once

BAD_CALL = {"type": "invalid_request_error", "code": "tool_use_failed", "message": "pay did not match its schema"}


@pytest.fixture
def paid():
    return []


@pytest.fixture
def agent(server, paid):
    return lambda name: builtin(server, name, tool("pay", lambda: paid.append(1)))


@pytest.mark.parametrize("calls", [[], [call("pay")]])
@pytest.mark.parametrize(
    "reason", ["error", "insufficient_system_resource", "pause_turn", "schema_enforcement_failed", "compaction", "new"]
)
def test_a_reply_that_did_not_finish_is_no_answer_and_runs_no_call(server, agent, paid, name, reason, calls):
    replies = iter([Say("The total is", calls, stop=reason, tokens=(10, 5)), Say("It is 3.", tokens=(20, 5))])
    server.script = lambda asked: next(replies)

    ending = Work(agent(name)).run()

    assert (ending.result, paid) == ("It is 3.", [])
    assert (ending.usage.input_tokens, ending.usage.output_tokens) == (30, 10)


@pytest.mark.parametrize(
    ("reason", "ends"),
    [("new", Reason.UNAVAILABLE), ("pause_turn", Reason.ERROR), ("malformed_tool_use", Reason.ERROR)],
)
def test_replies_that_never_finish_end_in_the_providers_word(server, agent, paid, name, reason, ends):
    server.script = [Say("So", [call("pay")], stop=reason)]

    ending = Work(agent(name)).run()

    assert (ending.reason, reason in ending.detail, paid) == (ends, True, [])


@pytest.mark.parametrize("reason", ["stop", "eos", "eos_token", "end_turn", "STOP"])
def test_other_servers_words_for_finished_are_an_answer(server, agent, reason):
    server.script = [Say("Done.", stop=reason)]

    assert Work(agent("openai:any")).run().result == "Done."


def test_a_refusal_that_ends_with_stop_fails_in_the_models_words(server, agent):
    intercept(server, once(chat({"refusal": "I cannot "}, {"refusal": "help."})))

    assert Work(agent("openai:any")).run().detail == "The model refused to answer. I cannot help."


@pytest.mark.parametrize(
    "error",
    [
        [{"error": BAD_CALL}],
        (400, {"error": BAD_CALL}),
        (500, {"error": {"message": "error parsing tool call: pay did not match its schema"}}),
    ],
)
def test_a_malformed_call_that_the_server_reports_goes_back_to_the_model(server, agent, error):
    server.script = ["Sorry."]
    intercept(server, once(error))

    assert Work(agent("openai:any")).run().result == "Sorry."
    assert "pay did not match its schema" in server.requests[-1].messages[-1].text


def test_a_reply_that_fills_its_limit_is_cut_off_whatever_the_server_calls_it(server):
    replies = iter([Say("A whole sent", tokens=(10, 5)), Say("ence.", tokens=(20, 1))])
    server.script = lambda asked: next(replies)

    work = Work(builtin(server, "openai-responses:any", model_options={"max_tokens": 5}))

    assert work.run().result == "A whole sentence."


NAMELESS = {"tool_calls": [{"index": 0, "id": "a", "function": {"arguments": "{}"}}]}
IN_THE_CHOICE = chat({"content": "Half"})
IN_THE_CHOICE[0]["choices"][0]["error"] = {"message": "Upstream gave up."}


@pytest.mark.parametrize(
    "broken",
    [
        chat({"content": "Half"}, finish="error") + chat(),
        chat({"content": "Half"}, finish="tool_calls"),
        chat({"content": "Half"}, NAMELESS),
        chat(finish="function_call_filter: MALFORMED_FUNCTION_CALL"),
        chat(usage={"prompt_tokens": 10, "completion_tokens": 40}),
        IN_THE_CHOICE,
    ],
)
def test_a_stream_that_is_broken_and_ends_well_is_no_answer(server, agent, broken):
    server.script = ["Whole."]
    intercept(server, once(broken))

    assert Work(agent("openai:any")).run().result == "Whole."
