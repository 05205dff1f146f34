import pytest

from molecule_runtime.conformance import Conformance, answered, shown
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.scripted import Gate, Say, call
from tests.molecule_runtime.adapters.extras.frameworks import OwnAgent, StandardAgent
from tests.molecule_runtime.adapters.extras.sdks import OwnAgents, import_project, killed_at

pytestmark = pytest.mark.xdist_group("openai-agents")  # so that one process pays for the imports

TEAM = """
    from agents import Agent, RunContextWrapper, function_tool, handoff
    from pydantic import BaseModel

    from effects import effect

    class Trip(BaseModel):
        traveller: str
        flight: str | None = None

    @function_tool
    def book(ctx: RunContextWrapper[Trip], row: int) -> str:
        return effect(f"{ctx.context.traveller} {ctx.context.flight} {row}")

    def find_flight(ctx):
        effect("lookup")
        ctx.context.flight = "LH1"

    seating = Agent[Trip](name="Seating", model="seating", tools=[book])
    triage = Agent[Trip](name="Triage", model="triage", handoffs=[handoff(seating, on_handoff=find_flight)])
    seating.handoffs.append(triage)
"""
MAIN = """
    import asyncio

    from agents import Runner

    from airline.team import Trip, triage

    async def main():
        current = triage
        trip = Trip(traveller="Ada")
        while True:
            result = await Runner.run(current, input("> "), context=trip)
            current = result.last_agent

    if __name__ == "__main__":
        asyncio.run(main())
"""


class TestConformance(Conformance):
    runtime = "openai-agents"


@pytest.mark.slow
@pytest.mark.long
class TestStandardAgent(StandardAgent):
    runtime = "openai-agents"


@pytest.mark.slow
@pytest.mark.long
class TestOwnModel(OwnAgent):
    runtime = "openai-agents"
    runtime_config = {"entrypoint": "openai_agents:own"}


class TestOwnAgents(OwnAgents):
    runtime, module, context_key = "openai-agents", "openai_agents", "context"

    def seat(self, row):
        return f'{{"row": {row}}}'

    def test_a_project_is_imported_untouched_and_resumes_after_its_hand_off(self, bench, tmp_path):
        import_project(bench, tmp_path, main=MAIN, airline__team=TEAM)
        gate = Gate()
        booking = [Say(calls=[call("book", row=1)]), Say(calls=[call("book", row=2)], gate=gate), "Booked."]
        bench.model.scripts = {"triage": [Say(calls=[call("transfer_to_seating")])], "seating": ["", *booking]}
        job = killed_at(bench.start("Two seats."), gate)

        answered(job.wait(), "Booked.")
        assert bench.effects == ["lookup", "Ada LH1 1", "Ada LH1 2"]
        assert [asked.model for asked in bench.model.requests] == ["triage", *["seating"] * 4]
        assert [result.status for result in job.results] == ["ok"] * 3
        assert {entry.model for entry in job.entries if isinstance(entry, Reply)} == {"openai:triage", "openai:seating"}

        bench.model.scripts = {"seating": [Say(calls=[call("book", row=3)]), "One more."], "triage": ["Hello."]}
        answered(bench.start("And another.", after=job).wait(), "One more.")
        assert bench.effects[3:] == ["Ada LH1 3"]

        bench.spec.runtime_config.follow_up = "entrypoint"
        answered(bench.start("Hi.", after=job).wait(), "Hello.")

    def test_a_guardrail_stops_the_run_and_its_agent_stays_out_of_the_conversation(self, bench):
        self.enter(bench, "guarded")
        bench.model.script = ["Hello."]
        bench.model.scripts["judge"] = lambda asked: "Homework." if "2 + 2" in asked.task else "On topic."
        first = bench.start("Hi.")
        answered(first.wait(), "Hello.")
        answered(bench.start("Hi again.", after=first).wait(), "Hello.")
        assert "On topic." not in shown(bench.model.requests[-1])

        ending = bench.start("What is 2 + 2?").wait()
        assert (ending.reason, ending.detail) == (Reason.ERROR, "The guardrail on_topic stopped the run. Homework.")

    def test_only_a_max_turns_that_was_set_is_a_limit(self, bench):
        self.enter(bench, "own")
        self.take_notes(bench, *map(str, range(11)))
        answered(bench.start("Take notes.").wait(), "All noted.")

        self.enter(bench, "own", max_turns=2)
        assert "Max turns (2) exceeded" in bench.start("Take notes.").wait().detail

    @pytest.mark.slow
    @pytest.mark.long
    def test_its_mcp_server_is_connected_and_a_finished_call_is_not_made_again(self, bench):
        self.enter(bench, "served")
        bench.model.script = [Say(calls=[call("now")]), Say("Late.", gate=(gate := Gate()))]
        job = killed_at(bench.start("What time is it?"), gate)

        answered(job.wait(), "Late.")
        before, after = bench.model.requests[1:]
        assert before.results == after.results
        assert "It is " in after.results[0]

    @pytest.mark.slow
    @pytest.mark.long
    def test_hand_offs_and_output_types_work_on_a_model_of_another_protocol(self, bench):
        self.enter(bench, "desk")
        bench.spec.model = "anthropic:scripted"
        calls = [call("transfer_to_booker"), call("book", row=4)]
        bench.model.script = [*(Say(calls=[each], thinking="Hmm.") for each in calls), self.seat(4)]

        answered(bench.start("A seat.").wait(), '{"row":4}')
        assert all(text in bench.model.requests[-1].system for text in ("nobody has rows [4].", '"row"'))

    @pytest.mark.slow
    @pytest.mark.long
    def test_a_tool_that_would_be_repeated_is_refused(self, bench):
        self.enter(bench, "shell")
        ending = bench.start("List the files.").wait()
        assert (ending.reason, "ShellTool" in ending.detail) == (Reason.MENDABLE, True)
