import asyncio
import base64
import json

import pytest

from molecule_runtime.adapters.builtin import BuiltinAdapter
from molecule_runtime.kernel import Focus, Reason, Request, Turn
from molecule_runtime.kernel.transcript import Call, FileRef, Usage
from molecule_runtime.scripted import Gate, Say, call
from molecule_runtime.spec import AgentSpec, Phase
from tests.molecule_runtime.kit import Files, Work, builtin, forever, tool, until

ADD = tool("add", lambda a, b: a + b)
CLAUDE, GPT = "anthropic:scripted", "openai:scripted"
PNG = b"\x89PNG\r\n\x1a\n pixels"


def test_calls_run_side_by_side_and_their_results_go_back_in_order(server, name):
    finished = []

    async def first():
        await until(lambda: finished)
        return "first"

    server.script = [
        Say("Both at once.", [call("first"), call("second")], tokens=(100, 20), thinking="x" * 20),
        Say(" All done, in café ☕.", tokens=(150, 5)),
    ]
    work = Work(builtin(server, name, tool("first", first), tool("second", lambda: finished.append(1) or "second")))

    ending = work.run()

    assert (ending.result, server.requests[-1].results) == (" All done, in café ☕.", ["first", "second"])
    assert ending.usage == Usage(input_tokens=250, output_tokens=25, thinking_tokens=5)
    assert work.audit.streamed == ["Both", " at", " once.", " All", " done,", " in", " café", " ☕."]
    assert (server.requests[0].system, work.store.entries[0].model) == ("Be useful.", name)


def test_bad_calls_and_empty_results_make_a_request_that_the_provider_takes(server, name):
    calls = [Call(id="", name="add", arguments='{"a": '), call("add", a=1), call("nothing"), call("unheard_of")]
    server.script = [Say(" ", calls), "Sorry."]

    assert Work(builtin(server, name, ADD, tool("nothing", str)), task=" ").run().result == "Sorry."

    malformed, incomplete, _, unknown = server.requests[-1].results
    assert ("not valid JSON" in malformed, "'b'" in incomplete, "no tool named" in unknown) == (True, True, True)


def test_any_text_reaches_the_model_and_comes_back(server, name):
    server.script = [Say("\ud800", [call("add", a="\ud800", b="\x00")]), "nul\x00"]

    assert Work(builtin(server, name, ADD), task="half \udfff").run().result == "nul\ufffd"
    assert server.requests[-1].results == ["\ufffd\ufffd"]


def test_thinking_goes_back_intact_after_a_resume(server, name):
    server.script = [
        Say("Adding.", [call("add", a=1, b=2)], thinking=" Let me\nthink. "),
        Say("3", gate=(gate := Gate())),
    ]
    work = Work(builtin(server, name, ADD))
    assert work.stop_when(lambda: gate.arrived, Reason.CRASHED).clean
    gate.open()

    assert work.run().result == "3"

    assert [asked.step for asked in server.requests] == [0, 1, 1]
    assert server.requests[-1].body == server.requests[-2].body
    assert server.requests[-1].messages[1].thinking == " Let me\nthink. "


def test_thinking_that_held_a_secret_is_neither_stored_nor_sent_back_altered(server):
    server.script = [Say(calls=[call("add", a=1, b=2)], thinking="The key is hunter2."), "3"]
    work = Work(builtin(server, CLAUDE, ADD, secrets=["hunter2"]))

    assert work.run().result == "3"
    assert "hunter2" not in repr(work.store)


def test_a_stored_answer_is_not_asked_for_again(server, name):
    server.script = ["Done."]
    work = Work(builtin(server, name))

    assert (work.run().result, work.run().result, len(server.requests)) == ("Done.", "Done.", 1)


def test_anthropic_is_told_to_cache_tools_prompt_and_conversation(server):
    server.script = [*(Say(calls=[call("add", a=n, b=1)]) for n in range(3)), "Done."]
    Work(builtin(server, CLAUDE, ADD)).run()

    body = server.requests[-1].body
    assert ("cache_control" in body["tools"][-1], "cache_control" in body["system"][-1]) == (True, True)
    assert [n for n, message in enumerate(body["messages"]) if "cache_control" in message["content"][-1]] == [6]


def test_model_options_are_sent_only_to_their_own_provider(server):
    server.script = ["Done."]
    thinking = {"type": "enabled", "budget_tokens": 20_000}
    agent = builtin(server, CLAUDE, ADD, model_options={"thinking": thinking, "tool_choice": {"type": "auto"}})
    Work(agent).run()
    Work(agent, focus=Focus(model=GPT)).run()
    Work(agent, focus=Focus(tools=[])).run()

    claude, gpt, toolless = (asked.body for asked in server.requests)
    assert ("tool_choice" in claude, "tool_choice" in toolless) == (True, False)
    assert (claude["thinking"], claude["max_tokens"] > 20_000, "thinking" in gpt) == (thinking, True, False)


@pytest.mark.parametrize(("first", "second"), [(CLAUDE, GPT), (GPT, CLAUDE)])
def test_a_conversation_goes_on_with_another_provider(server, first, second):
    odd_id = "toolu_" + "x" * 60 if first == CLAUDE else "functions.add:0"
    server.script = [Say(calls=[Call(id=odd_id, name="add", arguments='{"a": 1, "b": 2}')], thinking="Hmm."), ""]
    earlier = Work(builtin(server, first, ADD))
    earlier.run()
    server.script = ["It was 3."]

    assert Work(builtin(server, second, ADD), "And?", history=earlier.history).run().result == "It was 3."

    seen = server.requests[-1].messages
    assert [message.role for message in seen] == ["user", "assistant", "tool", "assistant", "user"]
    assert (seen[1].thinking, seen[2].text) == ("", "3")


def test_a_half_written_transcript_is_whole_in_the_next_message(server, name):
    server.script = [Say(calls=[call("hang"), call("add", a=1, b=2)])]
    agent = builtin(server, name, ADD, tool("hang", forever))
    cancelled = Work(agent)
    cancelled.stop_when(lambda: len(cancelled.audit.steps) == 4, Reason.CANCELLED)
    server.script = ["Carrying on."]

    assert Work(agent, "Go on.", history=cancelled.history).run().result == "Carrying on."

    hung, added = (message.text for message in server.requests[-1].messages if message.role == "tool")
    assert ("outcome is unknown" in hung, added, server.requests[-1].task) == (True, "3", "Go on.")


def test_a_call_that_never_started_is_not_called_unknown_in_the_next_message(server):
    server.script = [Say(calls=[call("add", a=1, b=2)])]
    dry = Work(builtin(server, GPT, ADD), dry_run=True)
    dry.run()

    assert dry.history[2].content == "The task ended before this call was run."


def test_a_nudge_reaches_the_model(server, name):
    server.script = lambda asked: "Fine." if "keep calling" in asked.messages[-1].text else Say(calls=[call("look")])

    assert Work(builtin(server, name, tool("look", str))).run().result == "Fine."


def test_a_reply_cut_off_by_the_token_limit_is_continued(server, name):
    server.script = lambda asked: "ence." if "cut off" in asked.task else Say("A whole sent", cut_off=True)

    assert Work(builtin(server, name)).run().result == "A whole sentence."


def test_a_reply_that_is_always_cut_off_is_no_success(server, name):
    server.script = [Say("more ", cut_off=True)]

    ending = Work(builtin(server, name)).run()

    assert (ending.reason, ending.result) == (Reason.ERROR, "more " * 4)
    assert "cut off by its token limit" in ending.detail


def test_the_calls_of_a_cut_off_reply_do_not_run(server, name):
    cut_off = Say("Adding.", [call("add", a=1, b=2)], thinking="Hmm.", cut_off=True)
    server.script = lambda asked: "I will not." if "none of its tool calls ran" in asked.task else cut_off

    ending = Work(builtin(server, name, ADD)).run()

    assert (ending.result, ending.tool_calls) == ("I will not.", 0)


def test_a_refusal_is_no_success(server, name):
    server.script = [Say(refused=True)]

    assert Work(builtin(server, name)).run().detail == "The model refused to answer."


def test_attachments_are_listed_by_id_and_images_are_shown(server, name):
    server.script = ["A cat."]
    files = [
        FileRef(id="f1", name="cat.jpg", media_type="image/jpeg"),
        FileRef(id="f2", name="notes.txt", media_type="text/plain"),
        FileRef(id="f3", name="logo.svg", media_type="image/svg+xml"),
        FileRef(id="f4", name="huge.png", media_type="image/png", size=40_000_000),
    ]
    Work(builtin(server, name), files=files, ports={"files": Files(f1=PNG, f3=b"<svg/>")}).run()

    (asked,) = server.requests[0].messages
    assert asked.images == [f"data:image/png;base64,{base64.b64encode(PNG).decode()}"]
    assert all(f"{file.name} (id {file.id}," in asked.text for file in files)


def test_an_earlier_image_that_is_gone_does_not_fail_the_conversation(server):
    server.script = ["Hello."]
    files = [FileRef(id="f1", name="cat.png", media_type="image/png")]
    earlier = Work(builtin(server, GPT), files=files, ports={"files": Files(f1=PNG)})
    earlier.run()

    assert Work(builtin(server, GPT), history=earlier.history, ports={"files": Files()}).run().result == "Hello."


def test_a_pipeline_gives_each_phase_its_model_its_tools_and_the_earlier_outputs(server):
    server.scripts = {
        "planner": ["The plan."],
        "worker": [Say(calls=[call("add", a=1, b=2)]), Say("The sum.", gate=(gate := Gate()))],
    }
    phases = [
        Phase(name="plan", prompt="Plan it.", model="anthropic:planner", tools=[]),
        Phase(name="work", prompt="Work it out.", tools=["add"]),
    ]
    work = Work(builtin(server, "openai:worker", ADD, tool("other", str), phases=phases), "Add up.")
    work.stop_when(lambda: gate.arrived, Reason.CRASHED)
    assert work.store.head.phases == ["plan"]
    gate.open()

    assert (work.run().result, work.results) == ("The sum.", [("ok", "3")])

    asked = [(asked.model, asked.step, asked.tools) for asked in server.requests]
    assert asked == [("planner", 0, []), ("worker", 0, ["add"]), ("worker", 1, ["add"]), ("worker", 1, ["add"])]
    assert all(text in server.requests[-1].task for text in ("Add up.", "The plan.", "Work it out."))
    assert [entry.text for entry in work.history] == ["Add up.", "The sum."]


def test_many_turns_share_one_agent(server, name):
    gate = Gate()
    server.script = lambda asked: Say(asked.task, gate=gate)
    agent = builtin(server, name)

    async def main():
        turns = asyncio.gather(*(Turn(agent, Request(task=str(n))).run() for n in range(20)))
        await until(lambda: gate.arrived == 20)
        gate.open()
        return [ending.result for ending in await turns]

    assert asyncio.run(main()) == [str(n) for n in range(20)]


def test_a_local_server_needs_no_key(server, name):
    server.script, server.key = ["Hello."], ""

    assert Work(builtin(server, f"{name}:8b")).run().result == "Hello."
    assert server.requests[0].model == "scripted:8b"


@pytest.mark.parametrize(
    ("fields", "env", "problem"),
    [
        ({}, {}, "No model is set"),
        ({"model": "gpt-5"}, {}, "'gpt-5' is not provider:name"),
        ({"model": "llama3:8b"}, {}, "use openai:NAME and set OPENAI_BASE_URL"),
        ({"model": CLAUDE}, {"OPENAI_API_KEY": "k"}, "needs the secret ANTHROPIC_API_KEY"),
        ({"model": GPT}, {"OPENAI_API_KEY": "sk-…"}, "OPENAI_API_KEY holds a character"),
        ({"model": GPT}, {"OPENAI_BASE_URL": "localhost:11434"}, "OPENAI_BASE_URL must be an address"),
        ({"model": GPT, "phases": [{"name": "a", "prompt": "b", "model": CLAUDE}]}, {}, "ANTHROPIC_API_KEY"),
        ({"model": GPT, "runtime_config": {"context_window": "big"}}, {"OPENAI_API_KEY": "k"}, "context_window"),
    ],
)
def test_preflight_names_the_problem(fields, env, problem):
    (found,) = BuiltinAdapter.preflight(AgentSpec(**fields), env)

    assert problem in found


def test_an_800_kb_conversation_makes_100_calls_and_is_stored_once(server):
    server.record = False
    server.script = lambda asked: Say(calls=[call("add", a=asked.step, b=1)]) if asked.step < 99 else "Done."
    work = Work(builtin(server, CLAUDE, ADD, max_steps=200), "word " * 160_000)

    assert (work.run().result, work.ending.tool_calls) == ("Done.", 99)
    assert len(json.dumps([entry.model_dump() for entry in work.store.entries])) < 100_000
