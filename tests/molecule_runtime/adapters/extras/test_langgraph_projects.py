"""A project as LangGraph's templates write them, in agents/desk, with no file of ours."""

import importlib
import os
import signal
import uuid
from dataclasses import dataclass, field
from typing import TypedDict

import langchain
import pytest
from langgraph.graph import StateGraph
from pydantic import BaseModel

from delegations.models import StoreItem
from molecule_runtime.adapters.frameworks.drivers.langgraph import classic, context, state
from molecule_runtime.adapters.frameworks.drivers.langgraph.store_log import StoreLog
from molecule_runtime.config import load_spec
from molecule_runtime.conformance import OnBench, answered
from molecule_runtime.kernel import Mendable, Reason
from molecule_runtime.kernel.store import WRITE, Write
from molecule_runtime.kernel.transcript import Reply, State
from molecule_runtime.scripted import Fault, Gate, Say, call
from tests.harness import wait_until
from tests.harness.agents import endings, settled, submit
from tests.harness.cast import create_workspace
from tests.molecule_runtime.adapters.extras.frameworks import AGENTS

pytestmark = pytest.mark.xdist_group("langgraph")
DESK = AGENTS / "desk"
OUTAGE = Fault(503, retry_after=0.01)


def choose(bench, graph, **runtime_config):
    bench.spec = load_spec(DESK, {"graph": graph, "runtime_config": runtime_config}).spec


def research(bench, *topics, **runtime_config):
    choose(bench, "research", **runtime_config)
    bench.model.scripts = {
        "lead": [Say(calls=[call("Research", topic=topic) for topic in topics])],
        "researcher": lambda asked: Say(calls=[call("search", query=asked.task)]),
        "writer": lambda asked: Say(f"Report: {', '.join(asked.results)}", tokens=(7, 3)),
    }


class TestProjects(OnBench):
    runtime = "langgraph"

    def test_a_graph_without_messages_takes_text_or_json_and_has_its_context(self, bench):
        choose(bench, "starter", context={"name": "Ada"})
        bench.one_runner = True

        answered(bench.start("tea").wait(), "Hello Ada! tea 1.2.3")
        answered(bench.start('{"changeme": "milk"}').wait(), "Hello Ada! milk 1.2.3")

    def test_a_factory_gets_the_config_and_the_runtime_and_is_closed(self, bench):
        choose(bench, "factory", context={"name": "Ada"})

        answered(bench.start("tea").wait(), "Hello Ada! tea 1.2.3")
        assert bench.effects == ["opened for Ada!", "closed"]

    def test_the_next_message_goes_on_from_a_breakpoint(self, bench):
        choose(bench, "paused")
        bench.one_runner = True
        first = bench.start("tea")
        assert "paused before greet" in first.wait().result

        answered(bench.start("go on", after=first).wait(), "Hello nobody! tea 1.2.3")

    def test_research_that_is_killed_repeats_nothing_streams_and_has_one_result_for_each_call(self, bench):
        research(bench, "cats", "dogs")
        gate, searching = Gate(), bench.model.scripts["researcher"]
        bench.model.scripts["researcher"] = lambda a: Say(
            calls=searching(a).calls, gate=gate if a.task == "dogs" else None
        )
        job = bench.start("Pets.")
        job.until(lambda: gate.arrived and job.results)
        job.kill()
        gate.open()

        answered(job.resume().wait(), "Report: found cats, found dogs")
        assert (bench.effects, job.output) == (["cats", "dogs"], "Report: found cats, found dogs")
        assert sorted(asked.task for asked in bench.model.requests if asked.model != "writer") == [
            "Pets.",
            "cats",
            "dogs",
            "dogs",
        ]
        replies = [entry for entry in job.entries if isinstance(entry, Reply)]
        assert sorted(result.id for result in job.results) == sorted(c.id for reply in replies for c in reply.calls)
        assert [result.content for result in job.results] == ["found cats", "found dogs"] * 2
        assert replies[-1].usage.input_tokens == 7

    def test_its_own_limits_win_over_the_default_and_not_over_a_given_max_steps(self, bench):
        research(bench, *"abcde", context={"rounds": 21})
        assert bench.start("Much.").wait().reason is Reason.OK
        assert len(bench.effects) == 105

        research(bench, "a", context={"rounds": 21}, max_steps=2)
        ending = bench.start("Much.").wait()
        assert (ending.reason, "limit of 4 steps" in ending.detail) == (Reason.KILLED, True)

    def test_a_fault_that_it_swallows_keeps_the_work_and_leaves_no_trace(self, bench):
        research(bench, "cats")
        scripts = dict(bench.model.scripts)
        bench.model.scripts["researcher"] = lambda _: OUTAGE
        job = bench.start("Pets.")
        assert job.wait().reason is Reason.UNAVAILABLE

        bench.model.scripts = scripts | {"writer": lambda _: Fault(401)}
        ending = job.resume().wait()
        assert (ending.reason, "OPENAI_API_KEY" in ending.detail) == (Reason.MENDABLE, True)

        bench.model.scripts = scripts
        answered(job.resume().wait(), "Report: found cats")
        assert bench.effects == ["cats"]

    @pytest.mark.parametrize("provider", ["openai", "anthropic"])
    def test_a_key_that_it_lacks_is_named(self, bench, provider):
        research(bench, "cats", context={"writer": f"{provider}:writer"})
        if provider == "openai":
            choose(bench, "careless")
        del bench.secrets[secret := f"{provider.upper()}_API_KEY"]

        ending = bench.start("Pets.").wait()
        assert (ending.reason, f"needs the secret {secret}" in ending.detail) == (Reason.MENDABLE, True)

    def test_its_own_fallback_is_no_fault_and_no_tool_acts_on_a_reply_that_is_missing(self, bench):
        choose(bench, "careless")
        bench.model.scripts = {"first": [OUTAGE], "second": lambda asked: OUTAGE if asked.task == "one" else "TWO"}
        job = bench.start("Go.")
        assert (job.wait().reason, bench.effects) == (Reason.UNAVAILABLE, [])
        bench.model.scripts["second"] = lambda asked: "ONE" if asked.task == "one" else "again"

        answered(job.resume().wait(), "found ONE TWO")

    @pytest.mark.parametrize("graph", ["nested", "handled"])
    def test_what_a_blocking_subgraph_or_an_error_handler_made_of_an_outage_is_not_kept(self, bench, graph):
        choose(bench, graph)
        bench.model.script = [OUTAGE]
        job = bench.start("Go.")
        assert job.wait().reason is Reason.UNAVAILABLE
        bench.model.script = ["Back."]

        answered(job.resume().wait(), "Back.")


def test_the_store_is_like_langgraphs_own_and_outlives_a_kill_and_a_conversation(fleet, model, tmp_path):
    worker, _, _ = fleet.worker(), fleet.control(), fleet.beat()
    secrets = model.env | {"BENCH_FOLDER": str(tmp_path)}
    memory, parity = (
        create_workspace(g, config_path=str(DESK), graph=g, secrets=secrets) for g in ("memory", "parity")
    )
    model.script = lambda asked: asked.task if "tea" in asked.task else Say(calls=[call("remember", fact="tea")])
    (hold := tmp_path / "hold-arrived").touch()
    work = submit(memory)
    wait_until((tmp_path / "effects").exists, 90)
    assert StoreItem.objects.count() == 2
    [runner] = [process for process in worker.descendants() if "memory" in process.name()]
    os.kill(runner.pid, signal.SIGKILL)
    hold.unlink()

    assert (settled(work).result, endings(work)) == ("visit 1, kept: True, of 1, facts: ['tea']", ["crashed", "ok"])
    assert settled(submit(memory)).result == "visit 2, kept: True, of 2, facts: ['tea']"
    assert settled(submit(memory, options={"dry_run": True})).result == "Would store visits in counts"
    assert settled(submit(parity), 90).result.startswith("114 alike. An item of the store may have 1 MiB")
    assert not StoreItem.objects.filter(workspace=parity, expires_at=None).exists()


def test_a_node_that_puts_under_a_random_key_and_then_counts_counts_once_however_often_it_runs():
    entries, stored = [], {"count": 0}

    def read(log, *keys):
        live = [{"namespace": ["n"], "key": key, "value": stored[key]} for key in keys]
        return log.recall("node", asked := str(len(keys))) or log.hold("node", asked, live)

    def put(log, key, value):
        write = Write(id=uuid.uuid4(), namespace=["n"], key=key, value={"is": value})
        if record := log.record_of("node", write):
            entries.append(State(data={WRITE: str(write.id), **record}))
            stored[key] = value

    for _ in range(3):
        put(log := StoreLog(entries), key := uuid.uuid4().hex, "a memory")
        assert read(log, key, "count")[0]["key"] == key
        put(log, "count", read(log, "count")[0]["value"] + 1)
    assert stored["count"] == 1


def test_code_for_an_older_langchain_finds_what_has_moved(tmp_path, monkeypatch):
    (agents := tmp_path / "langchain_classic/agents").mkdir(parents=True)
    (agents / "__init__.py").write_text("AgentExecutor = create_agent = 'old'")
    (agents.parent / "__init__.py").touch()
    (agents.parent / "prompts.py").write_text("Template = 'old'")
    monkeypatch.syspath_prepend(tmp_path)
    for module in (langchain, *(importlib.import_module(f"langchain.{name}") for name in classic.SHRUNK)):
        monkeypatch.setattr(module, "__path__", list(module.__path__))
        monkeypatch.setitem(vars(module), "__getattr__", None)  # so that it is gone afterwards
        del module.__getattr__
    classic.restore()

    from langchain.agents import AgentExecutor, create_agent
    from langchain.prompts import Template

    assert (AgentExecutor, Template, callable(create_agent)) == ("old", "old", True)


@dataclass
class Data:
    user: str
    tags: list = field(default_factory=list)


class Model(BaseModel):
    count: int = 1


class Typed(TypedDict):
    user: str
    count: int = 1


@pytest.mark.parametrize(
    ("schema", "given", "made"),
    [
        (Data, {"user": "a", "other": 1}, Data("a", [])),
        (Data, {}, None),
        (Model, {}, Model(count=1)),
        (Model, {"count": "2"}, Model(count=2)),
        (Typed, {"user": "a"}, {"user": "a", "count": 1}),
        (None, {"user": "a"}, {"user": "a"}),
    ],
)
def test_a_context_has_its_defaults_under_what_is_given(schema, given, made):
    assert context.make(schema, given) == made


def test_a_context_that_does_not_fit_or_lacks_a_value_is_named():
    with pytest.raises(Mendable, match="count"):
        context.make(Model, {"count": "many"})
    assert "no default for user" in str(context.missed(Data, None, AttributeError(name="tags", obj=None)))
    assert "no default for user" in str(context.missed(Typed, {"count": 1}, KeyError("user")))
    assert context.missed(Typed, {"count": 1}, KeyError("other")) is None


@pytest.mark.parametrize(
    ("fields", "task", "given"),
    [
        ({"count": int, "essay": str}, "hi", {"essay": "hi"}),
        ({"draft": str, "topic": str | None}, "hi", {"topic": "hi"}),
        ({"count": int, "essay": str}, '{"count": 2}', {"count": 2}),
        ({"essay": str}, '{"other": 2}', {"essay": '{"other": 2}'}),
        ({"messages": list, "question": str}, "hi", {"question": "hi", "messages": ["so far"]}),
        ({"messages": list}, '{"messages": [["user", "given"]]}', {"messages": ["given"]}),
        ({"messages": list}, '{"messages": "given"}', {"messages": ["given"]}),
        (None, '{"any": 1}', {"any": 1}),
    ],
)
def test_a_task_becomes_the_input_that_the_state_asks_for(fields, task, given):
    graph = (
        StateGraph(TypedDict("State", fields) if fields else dict)
        .add_node("node", lambda _: {})
        .add_edge("__start__", "node")
        .compile()
    )

    made = state.input_for(graph, task, lambda: ["so far"], project=True)
    assert made | ({"messages": [m.text for m in made["messages"]]} if "messages" in made else {}) == given


@pytest.mark.parametrize(
    ("last", "answer"),
    [
        ({"messages": [("user", "asked")], "final_report": "done", "count": 1}, "done"),
        ({"messages": [("ai", "said")], "answer": ""}, "said"),
        ({"messages": [("user", "asked")]}, ""),
        ({"messages": [("ai", "")], "report": "done"}, "done"),
        ({"messages": [{"agent": "writer", "did": "all"}], "report": "done"}, "done"),
        ({"messages": ["began", "ended"]}, '{"messages":["began","ended"]}'),
        ({"messages": "said"}, "said"),
        ({"topic": "cats", "joke": "purr"}, '{"topic":"cats","joke":"purr"}'),
    ],
)
def test_the_answer_is_found_in_the_state(last, answer):
    assert state.answer_in(last, project=True) == answer
