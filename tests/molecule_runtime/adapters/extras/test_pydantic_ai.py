import pytest

from molecule_runtime.conformance import Conformance, answered, shown
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.scripted import Gate, Say, call
from tests.molecule_runtime.adapters.extras.frameworks import OwnAgent, StandardAgent
from tests.molecule_runtime.adapters.extras.sdks import OwnAgents, import_project, killed_at

pytestmark = pytest.mark.xdist_group("pydantic-ai")  # so that one process pays for the imports

AGENT = """
    from dataclasses import dataclass, field

    from pydantic_ai import Agent, RunContext

    from effects import effect

    @dataclass
    class Desk:
        clerk: str
        notes: list[str] = field(default_factory=list)

    writer = Agent("openai:writer", deps_type=Desk)
    editor = Agent("anthropic:editor", deps_type=Desk, system_prompt="Edit.")

    @writer.tool
    def note(ctx: RunContext[Desk], text: str) -> str:
        ctx.deps.notes.append(text)
        return effect(f"{ctx.deps.clerk} {len(ctx.deps.notes)} {text}")

    @editor.tool
    async def draft(ctx: RunContext[Desk], topic: str) -> str:
        result = await writer.run(f"Write about {topic}.", deps=ctx.deps, usage=ctx.usage)
        return result.output

    desk = Desk(clerk="Ada")
    result = editor.run_sync("A demonstration.", deps=desk)
    print(result.output)
"""


class TestConformance(Conformance):
    runtime = "pydantic-ai"


@pytest.mark.slow
@pytest.mark.long
class TestStandardAgent(StandardAgent):
    runtime = "pydantic-ai"


@pytest.mark.slow
@pytest.mark.long
class TestOwnModel(OwnAgent):
    runtime = "pydantic-ai"
    runtime_config = {"entrypoint": "pydantic_agents:own"}


class TestOwnAgents(OwnAgents):
    runtime, module, context_key = "pydantic-ai", "pydantic_agents", "deps"

    def seat(self, row):
        return Say(calls=[call("final_result", row=row)])

    def test_a_script_is_imported_untouched_and_resumes_inside_the_agent_that_it_delegates_to(self, bench, tmp_path):
        import_project(bench, tmp_path, src__desk__agent=AGENT)
        gate = Gate()
        bench.model.scripts = {
            "editor": [Say(calls=[call("draft", topic="cats")]), "An essay."],
            "writer": [Say(calls=[call("note", text="a")]), Say(calls=[call("note", text="b")], gate=gate), "A draft."],
        }
        job = killed_at(bench.start("Cats."), gate)

        answered(job.wait(), "An essay.")
        assert bench.effects == ["Ada 1 a", "Ada 2 b"]
        assert [asked.model for asked in bench.model.requests] == ["editor", *["writer"] * 4, "editor"]
        assert {entry.model for entry in job.entries if isinstance(entry, Reply)} == {
            "anthropic:editor",
            "openai:writer",
        }
        assert job.output == "An essay."

        bench.model.scripts["editor"] = ["Gladly."]
        answered(bench.start("Thanks.", after=job).wait(), "Gladly.")
        seen = shown(bench.model.requests[-1])
        assert [seen.count(text) for text in ("Edit.", "Cats.", "A draft.", "An essay.", "Ada")] == [1, 1, 1, 1, 0]

    def test_retries_and_an_approval_that_the_tool_asks_for_are_each_made_once(self, bench):
        self.enter(bench, "careful")
        bench.model.script = lambda asked: (
            [Say(calls=[call("pay", amount=0)]), Say(calls=[call("pay", amount=50)]), "Paid.", "Paid. Thanks."]
        )[sum(message.role == "assistant" for message in asked.messages)]
        job = bench.start("Pay.")
        assert job.wait().reason is Reason.WAITING
        bench.denial = ""

        answered(job.resume().wait(), "Paid. Thanks.")
        assert (bench.effects, len(bench.model.requests)) == (["refused", "paid 50"], 4)
        assert bench.model.requests[2].results == [*bench.model.requests[1].results, "noted paid 50"]
