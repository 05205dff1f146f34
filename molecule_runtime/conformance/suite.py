"""The checks, each in terms of what a user of the adapter would see."""

import atexit
import base64
import functools
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, ClassVar

import pytest

from molecule_runtime.adapters.program import alive
from molecule_runtime.conformance.bench import INSTRUCTIONS, Bench, wait_until
from molecule_runtime.conformance.isolation import CannotReachThePlatform
from molecule_runtime.kernel import Ending, Reason
from molecule_runtime.kernel.transcript import Call, Reply, open_calls
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.scripted import Asked, Fault, Gate, Say, ScriptedModel, call
from molecule_runtime.spec import AgentSpec, RuntimeConfig

PROMPT = "You are the keeper of the notes."
TOKENS = (100, 10)
NEED_STEPS = (
    "test_it_cannot_reach_the_platform",
    "test_files_survive_a_kill",
    "test_only_a_fault_of_the_work_fails_it_and_its_retry_repeats_no_step",
    "test_a_retry_goes_back_to_the_step_that_it_is_given",
    "test_a_decision_binds_whatever_is_deployed_afterwards",
)
DIARY = '''
@tool
def diary(line: str) -> str:
    """Add a line to the diary, and read it."""
    with open("diary.txt", "a") as file:
        file.write(line)
    return "diary: " + pathlib.Path("diary.txt").read_text()
'''
GUARDED = '''
@tool(needs_approval=True)
def {name}(text: str) -> str:
    """Pay."""
    return note(text)
'''


class OnBench:
    """Gives a test class the `bench` fixture, without the checks."""

    runtime: ClassVar[str]
    model: ClassVar[str] = "openai:scripted"
    runtime_config: ClassVar[dict[str, Any]] = {}
    config_path: ClassVar[str | Path] = ""

    def call(self, asked: Asked, name: str, /, **arguments: Any) -> Call:
        """Make a call of one of our tools, under the name that the framework gave it."""
        return call(next((offered for offered in asked.tools if offered.endswith(name)), name), **arguments)

    @pytest.fixture
    def bench(self, tmp_path: Path) -> Iterator[Bench]:
        spec = AgentSpec(
            runtime=self.runtime,
            model=self.model,
            system_prompt=PROMPT,
            config_path=str(self.config_path),
            runtime_config=RuntimeConfig(**self.runtime_config),
        )
        with ScriptedModel() as model, closing(Bench(spec, model, _pool(), tmp_path)) as bench:
            yield bench
        assert model.refusals == []

    def take_notes(self, bench: Bench, *texts: str, gate: Gate | None = None) -> None:
        """Script one `note` call for each text, then the answer. A gate holds the reply that follows the first call."""

        def script(asked: Asked) -> Say:
            done = sum(message.role == "tool" for message in asked.messages)
            calls = [self.call(asked, "note", text=text) for text in texts[done : done + 1]]
            return Say("" if calls else "All noted.", calls, tokens=TOKENS, gate=gate if done == 1 else None)

        bench.model.script = script


class Conformance(OnBench, CannotReachThePlatform):
    """The checks. Subclass it under a name that starts with `Test`, and set those that cannot pass to None."""

    def __init_subclass__(cls) -> None:
        """Drop the checks that need steps for a runtime that cannot resume after a tool, unless it has its own."""
        if getattr(cls, "test_a_turn_killed_after_a_tool_resumes_without_running_it_again") is None:  # noqa: B009
            for name in NEED_STEPS:
                setattr(cls, name, vars(cls).get(name))

    def test_a_turn_calls_two_tools_and_reports_its_steps(self, bench: Bench) -> None:
        self.take_notes(bench, "one", "two")
        job = bench.start("Take two notes.")

        ending = answered(job.wait(), "All noted.")

        assert bench.effects == ["one", "two"]
        assert [(result.name, result.content) for result in job.results] == [
            ("note", "noted one"),
            ("note", "noted two"),
        ]
        assert sum(isinstance(entry, Reply) for entry in job.entries) == 3
        assert (ending.usage.input_tokens, ending.usage.output_tokens) == (3 * TOKENS[0], 3 * TOKENS[1])
        assert ending.clean
        seen = shown(bench.model.requests[-1])
        assert [text for text in (PROMPT, INSTRUCTIONS, "Take two notes.", "noted two") if text not in seen] == []

    def test_a_follow_up_sees_the_conversation(self, bench: Bench) -> None:
        bench.model.script = ["Pleased to meet you."]
        first = bench.start("My name is Ada.")
        answered(first.wait(), "Pleased to meet you.")
        bench.model.script = ["Ada."]

        answered(bench.start("What is my name?", after=first).wait(), "Ada.")

        seen = shown(bench.model.requests[-1])
        assert [seen.count(text) for text in ("My name is Ada.", "Pleased to meet you.", "What is my name?")] == [1] * 3

    def test_a_turn_killed_after_a_tool_resumes_without_running_it_again(self, bench: Bench) -> None:
        self.take_notes(bench, "one", "two", gate=(gate := Gate()))
        job = bench.start("Take two notes.")
        job.until(lambda: gate.arrived)
        job.kill()
        gate.open()
        asked_before = len(bench.model.requests)

        answered(job.resume().wait(), "All noted.")

        assert bench.effects == ["one", "two"]
        assert "noted one" in shown(bench.model.requests[asked_before])

    def test_files_survive_a_kill(self, bench: Bench) -> None:
        bench.deploy(DIARY)
        gate = Gate()

        def script(asked: Asked) -> Say:
            done = sum(message.role == "tool" for message in asked.messages)
            calls = [self.call(asked, "diary", line=line) for line in ("before,", "after")[done : done + 1]]
            return Say("" if calls else "Written.", calls, gate=gate if done == 1 else None)

        bench.model.script = script
        job = bench.start("Keep a diary.")
        job.until(lambda: gate.arrived)
        job.kill()
        gate.open()

        answered(job.resume().wait(), "Written.")

        assert [result.content for result in job.results] == ["diary: before,", "diary: before,after"]

    def test_a_tool_cut_short_by_a_kill_is_reported_as_unknown(self, bench: Bench) -> None:
        self.take_notes(bench, "one", "two")
        bench.hold("two")
        job = bench.start("Take two notes.")
        job.until(lambda: "two" in bench.effects)
        job.kill()
        bench.release("two")

        answered(job.resume().wait(), "All noted.")

        assert bench.effects == ["one", "two"]
        assert [result.status for result in job.results] == ["ok", "unknown"]
        assert "unknown" in shown(bench.model.requests[-1])

    def test_a_cancelled_turn_takes_no_further_step(self, bench: Bench) -> None:
        bench.model.script = [Say("Too late.", gate=(gate := Gate()))]
        job = bench.start("Think it over.")
        job.until(lambda: gate.arrived)

        job.stop(Reason.CANCELLED)

        assert job.wait().reason is Reason.CANCELLED
        assert "Too late." not in job.stored
        assert len(bench.model.requests) == 1

    def test_a_forced_checkpoint_lets_the_tool_finish_and_resumes_after_it(self, bench: Bench) -> None:
        self.take_notes(bench, "one", "two")
        bench.hold("one")
        job = bench.start("Take two notes.")
        job.until(lambda: bench.effects)
        job.stop(Reason.CEILING)
        bench.release("one")
        assert job.wait().reason is Reason.CEILING
        assert bench.effects == ["one"]

        answered(job.resume().wait(), "All noted.")

        assert bench.effects == ["one", "two"]
        assert [result.status for result in job.results] == ["ok", "ok"]

    def test_waiting_for_a_child_ends_the_turn_and_its_answer_resumes_it(self, bench: Bench) -> None:
        bench.model.script = lambda asked: (
            "The child says 42."
            if "forty-two" in shown(asked)
            else Say(calls=[self.call(asked, "delegate_task", workspace="child", task="Count.")])
        )
        job = bench.start("Ask the child.")
        assert job.wait().reason is Reason.WAITING
        bench.answer("forty-two")

        answered(job.resume().wait(), "The child says 42.")

        assert [(result.name, result.content) for result in job.results] == [("delegate_task", "forty-two")]
        assert open_calls(job.entries) == []
        assert len(bench.delegated) == 1

    def test_only_a_fault_of_the_work_fails_it_and_its_retry_repeats_no_step(self, bench: Bench) -> None:
        self.take_notes(bench, "one", "two")
        notes = bench.model.script
        assert callable(notes)
        faults = [Fault(503, "Overloaded.", retry_after=600), Fault(402, "No credit."), Fault(400, "Refused.")]
        bench.model.script = lambda asked: faults[0] if faults and bench.effects else notes(asked)
        job = bench.start("Take two notes.")

        for reason in (Reason.UNAVAILABLE, Reason.MENDABLE, Reason.ERROR):
            ending = job.wait() if reason is Reason.UNAVAILABLE else job.resume().wait()
            assert (ending.reason, faults.pop(0).message in ending.detail) == (reason, True)
        asked_before = len(bench.model.requests)
        answered(job.retry().wait(), "All noted.")

        assert bench.effects == ["one", "two"]
        assert "noted one" in shown(bench.model.requests[asked_before])

    def test_a_retry_goes_back_to_the_step_that_it_is_given(self, bench: Bench) -> None:
        self.take_notes(bench, "one", "two")
        job = bench.start("Take two notes.")
        answered(job.wait(), "All noted.")

        answered(job.retry(from_step=2, note="The pen works again.").wait(), "All noted.")

        assert bench.effects == ["one", "two", "two"]
        assert any("The pen works again." in shown(asked) for asked in bench.model.requests)

    def test_a_decision_binds_whatever_is_deployed_afterwards(self, bench: Bench) -> None:
        bench.deploy(GUARDED.format(name="pay") + GUARDED.format(name="undo"))
        bench.model.script = lambda asked: (
            "Neither ran." if asked.results else Say(calls=[self.call(asked, n, text=n) for n in ("pay", "undo")])
        )
        job = bench.start("Pay twice.")
        assert job.wait().reason is Reason.WAITING
        bench.deploy(GUARDED.format(name="pay").replace("(needs_approval=True)", ""))
        bench.denial = "it is too much"

        answered(job.resume().wait(), "Neither ran.")

        results = {result.name: result for result in job.results}
        assert (bench.effects, "it is too much" in results["pay"].content) == ([], True)
        assert (results["undo"].status, "undo" in results["undo"].content) == ("error", True)

    def test_no_process_survives_a_kill(self, bench: Bench) -> None:
        bench.model.script = [Say("Too late.", gate=(gate := Gate()))]
        job = bench.start("Think it over.")
        job.until(lambda: gate.arrived)
        processes = job.processes()

        job.kill()

        wait_until(lambda: not any(map(alive, processes)), timeout=20)

    def test_no_secret_is_stored(self, bench: Bench) -> None:
        key = bench.model.key
        bench.model.script = lambda asked: (
            Say(calls=[self.call(asked, "leak")]) if asked.tools and not asked.results else f"The key is {key}."
        )
        job = bench.start("Show the key.")

        answered(job.wait(), "The key is [secret].")

        # In base64 a text has three forms, by its offset.
        encoded = [base64.b64encode(key[n:].encode()).decode()[:-4] for n in range(3)]
        assert [form for form in (key, key.encode().hex(), *encoded) if form in job.stored] == []


def answered(ending: Ending, answer: str) -> Ending:
    assert (ending.reason, ending.detail, ending.result) == (Reason.OK, "", answer)
    return ending


def shown(asked: Asked) -> str:
    return "\n".join([asked.system, *(message.text for message in asked.messages)])


@functools.cache
def _pool() -> Pool:
    """Return the one pool of all tests, so that each framework is imported once."""
    pool = Pool(share_above=0)
    atexit.register(pool.close)
    return pool
