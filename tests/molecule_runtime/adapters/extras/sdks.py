"""What the user's own agents of Pydantic AI and of the OpenAI Agents SDK must both do."""

import textwrap

import pytest

from molecule_runtime.config import load_spec
from molecule_runtime.conformance import OnBench, answered, shown
from molecule_runtime.kernel import Reason
from molecule_runtime.scripted import Gate, Say, call, chat_completions, server
from tests.molecule_runtime.adapters.extras import frameworks


def killed_at(job, gate):
    job.until(lambda: gate.arrived)
    job.kill()
    gate.open()
    return job.resume()


def import_project(bench, folder, **modules):
    """Write a project with no file of ours, and make it the agent, with no model but its own."""
    for name, source in modules.items():
        (path := folder.joinpath("project", *name.split("__")).with_suffix(".py")).parent.mkdir(
            parents=True, exist_ok=True
        )
        path.write_text(textwrap.dedent(source))
    (folder / "project/effects.py").write_text((frameworks.AGENTS / "effects.py").read_text())
    bench.spec = load_spec(folder / "project").spec


class OwnAgents(OnBench):
    module: str
    context_key: str

    def enter(self, bench, name, **settings):
        frameworks.enter(bench, f"{self.module}:{name}")
        for key, value in settings.items():
            setattr(bench.spec.runtime_config, key, value)

    def seat(self, row):
        """The reply with which the model gives a `Seat` as its output."""
        raise NotImplementedError

    def test_what_tools_change_in_the_context_outlasts_a_kill_and_the_message(self, bench):
        self.enter(bench, "booking", **{self.context_key: "booking:for_ada"})
        gate = Gate()
        bench.model.script = [
            Say(calls=[call("book", row=1)]),
            Say(calls=[call("book", row=2)], gate=gate),
            self.seat(2),
        ]
        first = killed_at(bench.start("Book two."), gate)
        answered(first.wait(), '{"row":2}')
        assert bench.effects == ["row 1", "row 2"]
        before, after = bench.model.requests[1:3]
        assert (after.system, after.results) == ("Ada has rows [1].", before.results)

        bench.model.script = lambda asked: self.seat(1)
        answered(bench.start("Which is best?", after=first).wait(), '{"row":1}')
        assert bench.model.requests[-1].system == "Ada has rows [1, 2]."

    def test_a_context_that_grows_is_not_stored_whole_at_each_step(self, bench):
        self.enter(bench, "booking")
        bench.model.script = [*(Say(calls=[call("book", row=row)]) for row in (987654, 2, 3)), self.seat(2)]
        answered((job := bench.start("Book three.")).wait(), '{"row":2}')
        changes = [entry.data["changed"] for entry in job.entries if "changed" in getattr(entry, "data", ())]
        assert ["987654" in str(change) for change in changes] == [True, False, False]

    def test_its_own_model_is_called_on_a_server_that_has_only_chat_completions(self, bench, monkeypatch):
        monkeypatch.setattr(server, "WIRES", [chat_completions])
        self.enter(bench, "own")
        bench.model.script = [Say(calls=[call("note", text="one")]), "Noted."]
        answered(bench.start("Take a note.").wait(), "Noted.")
        assert bench.effects == ["one"]

    def test_a_context_that_cannot_be_made_is_a_mendable_fault(self, bench):
        self.enter(bench, "banking")
        ending = (job := bench.start("Hello.")).wait()
        assert ending.reason is Reason.MENDABLE
        assert all(text in ending.detail for text in (f"runtime_config.{self.context_key}", "Account", "number"))

        self.enter(bench, "banking", **{self.context_key: {"number": 7}})
        bench.model.script = ["Hello there."]
        answered(job.resume().wait(), "Hello there.")
        assert job.output == "Hello there."

    @pytest.mark.parametrize(("denial", "effects"), [("", ["one", "paid 50"]), ("it is too much", ["one"])])
    def test_its_own_flag_asks_for_our_approval(self, bench, denial, effects):
        self.enter(bench, "paying")
        bench.model.script = [Say(calls=[call("pay", amount=50), call("note", text="one")]), "Done."]
        job = bench.start("Pay.")
        assert (job.wait().reason, bench.effects) == (Reason.WAITING, ["one"])
        bench.denial = denial

        answered(job.resume().wait(), "Done.")
        assert (bench.effects, len(bench.model.requests)) == (effects, 2)
        assert (denial or "paid 50") in shown(bench.model.requests[-1])

    @pytest.mark.parametrize("check", frameworks.SUB_AGENT_CHECKS)
    def test_an_agent_used_as_a_tool_resumes(self, bench, check):
        self.enter(bench, "delegating")
        check(bench, call("helper", input="#help"))

    @pytest.mark.slow
    @pytest.mark.long
    def test_a_plain_tool_works_in_the_workdir_of_its_own_conversation(self, bench):
        self.enter(bench, "scribbling")
        bench.one_runner = True
        bench.model.script = lambda asked: "".join(asked.results) or Say(calls=[call("scribble", text=asked.task)])
        for task in ("red", "blue"):
            answered((job := bench.start(task)).wait(), task)
            assert list(job.files) == ["pad.txt"]

    @pytest.mark.slow
    @pytest.mark.long
    def test_agents_that_a_function_runs_side_by_side_are_durable_by_themselves(self, bench):
        self.enter(bench, "side_by_side")
        bench.spec.runtime, gate = "python", Gate()
        bench.model.script = lambda asked: (
            Say(asked.results[0], gate=gate) if asked.results else Say(calls=[call("note", text=asked.system)])
        )
        job = bench.start("Cats.")
        job.until(lambda: gate.arrived == 2)

        answered(killed_at(job, gate).wait(), "noted poet noted critic")
        assert sorted(bench.effects) == ["critic", "poet"]
