import asyncio
import json
import sys
from pathlib import PurePath

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from molecule_runtime.agent import Agent
from molecule_runtime.kernel import Focus, Reason, Request, Turn
from molecule_runtime.kernel.ports import Offer
from molecule_runtime.kernel.tool import Pending
from molecule_runtime.kernel.transcript import Call, Reply, Usage
from molecule_runtime.scripted import call
from molecule_runtime.spec import AgentSpec
from molecule_runtime.text import Masker
from tests.molecule_runtime.kit import Work, coded, following, tool

SECRET = 'hunter2 "quoted"\nsecond line'


class Port:
    """Any port: each keyword is a method, given as a plain function."""

    def __init__(self, **methods):
        self.methods = methods

    def __getattr__(self, name):
        async def method(*arguments):
            return self.methods[name](*arguments)

        return method


def result_of(code, arguments="{}", name="it", **options):
    work = Work(coded(following([Call(id="1", name=name, arguments=arguments)], "Done."), tool("it", code), **options))
    assert work.run().result == "Done."
    return work.results[0]


def test_a_turn_needs_no_port():
    ending = asyncio.run(Turn(Agent(AgentSpec(runtime="echo")), Request(task="Hello\x00")).run())

    assert (ending.reason, ending.result) == (Reason.OK, "Hello\ufffd")


def test_a_turn_with_no_port_is_bounded():
    numbers = iter(range(1000))
    agent = coded(following([call("count")]), tool("count", lambda: next(numbers)))

    ending = asyncio.run(Turn(agent, Request(task="Count for ever.")).run())

    assert (ending.reason, ending.tool_calls) == (Reason.KILLED, 100)


def test_files_and_artifacts_without_their_ports_fail_by_name():
    absent = {"delivery": None}
    assert Work(coded(lambda run: run.read_file("1"))).run().detail == "This run has no files."
    assert (
        "nowhere to deliver" in Work(coded(lambda run: run.add_artifact("a", b"", "", "")), ports=absent).run().detail
    )


@pytest.mark.parametrize(
    ("value", "content"),
    [
        ({"n": [1, None]}, '{"n":[1,null]}'),
        (b"caf\xc3\xa9\xff", "café\ufffd"),
        ("nul\x00 half\ud800", "nul\ufffd half\ufffd"),
        (PurePath("a"), '"a"'),
        ({"\ud800"}, "{'\\ud800'}"),
    ],
)
def test_any_value_is_a_result(value, content):
    assert result_of(lambda: value) == ("ok", content)


def test_an_oversized_result_keeps_both_ends_and_says_what_was_cut():
    _, content = result_of(lambda: f"start{'x' * 299_992}end")

    assert (content[:5], content[-3:], len(content) < 101_000) == ("start", "end", True)
    assert "200000 characters cut" in content


async def cancelled_inside():
    raise asyncio.CancelledError


@pytest.mark.parametrize(
    ("case", "told"),
    [
        ({"code": lambda: 1 / 0}, "ZeroDivisionError: division by zero"),
        ({"code": lambda: sys.exit(2)}, "SystemExit: 2"),
        ({"code": cancelled_inside}, "was cancelled"),
        ({"code": str, "name": "other"}, "There is no tool named other. The tools are: it"),
        ({"code": str, "arguments": '{"a": '}, "not valid JSON"),
        ({"code": str, "arguments": '{"a": NaN}'}, "not valid JSON"),
        ({"code": str, "arguments": '{"a": 1e999}'}, "not valid JSON"),
        ({"code": str, "arguments": "[" * 100_000}, "not valid JSON"),
        ({"code": str, "arguments": "[1]"}, "must be a JSON object"),
    ],
)
def test_a_bad_call_goes_back_to_the_model_as_an_error(case, told):
    status, content = result_of(**case)

    assert status == "error"
    assert told in content


def test_a_secret_is_masked_wherever_it_would_be_kept_or_shown(caplog):
    async def adapter(run):
        for character in f"It is {SECRET}, hunt":
            run.output(character)
        reply = await run.reply(Reply(text=SECRET, calls=[call("leak", key=SECRET)], native={"deep": [SECRET]}))
        await run.call_tools(reply.calls)
        await run.save_state({"key": SECRET, "nul\x00": "\ud800"})
        await run.event("seen", key=SECRET)
        raise ValueError(SECRET)

    work = Work(coded(adapter, tool("leak", lambda key: {"key": SECRET}), secrets=[SECRET]))
    work.run()

    assert "".join(work.audit.streamed) == "It is [secret], hunt"
    assert work.results == [("ok", '{"key":"[secret]"}')]
    assert "hunter2" not in repr([work.store, vars(work.audit), work.ending]) + caplog.text
    json.dumps([entry.model_dump() for entry in work.store.entries], ensure_ascii=False).encode()


def test_a_secret_that_is_also_a_name_breaks_no_call():
    assert result_of(str, secrets=["result", "started"]) == ("ok", "")
    work = Work(coded(following([call("production")], "Done."), tool("production", str), secrets=["production"]))
    work.run()
    assert work.results == [("ok", "")]


@settings(deadline=None, database=None)
@given(st.lists(st.sampled_from(["a", "ab", "aab", "x", "aabaab", "abx"])))
def test_no_way_of_cutting_a_stream_shows_a_secret(pieces):
    mask, shown, held = Masker(["aabaabx"]), "", ""
    for piece in pieces:
        safe, held = mask.split(held + piece)
        shown += safe
    assert shown + held == mask("".join(pieces))


def test_a_dry_run_asks_the_model_and_runs_no_tool():
    paid = []
    work = Work(coded(following([call("pay", to="a")]), tool("pay", paid.append)), dry_run=True)

    ending = work.run()

    assert (ending.reason, ending.result, paid) == (Reason.DRY_RUN, 'Would call pay with {"to": "a"}', [])
    assert Work(coded(following("No tool needed.")), dry_run=True).run().reason is Reason.DRY_RUN


@pytest.mark.parametrize("limit", [0, 25])
def test_the_budget_is_asked_before_the_run_and_between_steps(limit):
    spent = []

    async def adapter(run):
        while True:
            await run.before_step()
            await run.reply(Reply(usage=Usage(input_tokens=10)))

    budget = Port(check=lambda: "tokens" * (sum(spent) >= limit), spend=lambda _, used: spent.append(used.input_tokens))
    ending = Work(coded(adapter), ports={"budget": budget}).run()

    assert (ending.reason, ending.detail) == (Reason.BUDGET_EXCEEDED, "tokens")
    assert ending.usage.input_tokens == sum(spent) == (30 if limit else 0)


def test_a_call_that_needs_approval_runs_only_once_it_has_it():
    verdicts, paid = [], []

    def review(call, key):
        if not verdicts:
            raise Pending("for a person")
        return verdicts[0]

    agent = coded(following([call("pay")], "Done."), tool("pay", lambda: paid.append(1), needs_approval=True))
    approved, denied = (Work(agent, ports={"approver": Port(review=review)}) for _ in range(2))
    assert (approved.run().reason, denied.run().reason) == (Reason.WAITING, Reason.WAITING)
    verdicts[:] = ["too dear"]
    denied.run()
    (alone := Work(agent)).run()
    assert paid == []
    verdicts[:] = [""]
    approved.run()

    assert paid == [1]
    assert denied.results == [("error", "pay needs approval and was not run: too dear")]
    assert "nobody is there" in alone.results[0][1]


@pytest.mark.parametrize("port", ["budget", "palette", "approver"])
def test_a_port_that_fails_keeps_the_work(port):
    agent = coded(following([call("pay")], "Done."), tool("pay", str, needs_approval=True))
    work = Work(agent, ports={port: Port()})

    assert (work.run().reason, work.store.state, work.results) == (Reason.UNAVAILABLE, "open", [])


def test_an_audit_that_fails_does_not_fail_the_run(caplog):
    assert Work(coded(following("Done.")), ports={"audit": Port()}).run().result == "Done."
    assert "The audit of a run failed" in caplog.text


@pytest.mark.parametrize(
    ("own_tools", "focus", "seen"),
    [
        (True, Focus(), "Team: Ada. own agent__ada"),
        (False, Focus(), "Team: Ada. agent__ada"),
        (True, Focus(tools=["own"], prompt_prefix="Hurry."), "Hurry.\n\nTeam: Ada. own"),
    ],
)
def test_the_palette_and_the_focus_decide_the_tools_and_the_prompt(own_tools, focus, seen):
    async def adapter(run):
        return " ".join([await run.system_prompt(), *(n for n in await run.tools() if n in ("own", "agent__ada"))])

    palette = Port(offer=lambda: Offer([tool("agent__ada", str)], "Team: Ada.", own_tools))

    assert Work(coded(adapter, tool("own", str)), ports={"palette": palette}, focus=focus).run().result == seen
