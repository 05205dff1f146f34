"""What command-line agents must do beyond conformance."""

import os
import subprocess
import sys

import psutil

from molecule_runtime.conformance import Conformance, wait_until
from molecule_runtime.conformance.suite import alive, answered, shown
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.transcript import Nudge, Reply, Summary
from molecule_runtime.scripted import Fault, Gate, Say, call
from molecule_runtime.spec import Phase, Script, Skill
from tests.molecule_runtime.adapters.extras.todays_models import TodaysModels

LONG_NAME = "look_up_" + "a_very_long_name_" * 3 + "here"

AS_A_LIBRARY = """
import asyncio, sys
from molecule_runtime.agent import Agent
from molecule_runtime.kernel import Request, Turn
from molecule_runtime.spec import AgentSpec
asyncio.run(Turn(Agent(AgentSpec(runtime=sys.argv[1], model=sys.argv[2])), Request(task="Think.")).run())
"""


class CliChecks(Conformance, TodaysModels):
    def shell(self, command):
        """A call of the program's own shell tool."""
        raise NotImplementedError

    def test_its_own_tool_is_a_step_that_a_resume_does_not_repeat(self, bench):
        command = self.shell(f"echo ran >> {bench.folder}/effects; echo $((6 * 7)) | tee answer")
        bench.model.script = [Say(calls=[command], thinking="A shell will do."), Say("Done.", gate=(gate := Gate()))]
        job = bench.start("Multiply.")
        job.until(lambda: gate.arrived)
        job.kill()
        gate.open()

        answered(job.resume().wait(), "Done.")

        assert (bench.effects, list(job.files)) == (["ran"], ["answer"])
        assert [(result.name, "42" in result.content) for result in job.results] == [(command.name, True)]
        assert [asked.step for asked in bench.model.requests] == [0, 1, 1]
        assert "42" in bench.model.requests[-1].results[0]

    def test_its_own_tool_ends_with_the_turn_and_its_outcome_is_unknown(self, bench):
        stubborn = f"trap '' TERM; setsid sleep 300 & echo $! >> {bench.folder}/effects; wait"
        bench.model.script = [Say(calls=[self.shell(stubborn)]), "Done."]
        job = bench.start("Sleep.")
        job.until(lambda: bench.effects)
        sleeper = psutil.Process(int(bench.effects[0]))

        job.stop(Reason.IDLE)

        assert job.wait().reason is Reason.IDLE
        wait_until(lambda: not alive(sleeper), timeout=20)
        answered(job.resume().wait(), "Done.")
        assert (len(bench.effects), [result.status for result in job.results]) == (1, ["unknown"])

    def test_with_no_runner_to_end_it_the_program_ends_by_itself_when_its_parent_is_killed(self, bench):
        bench.model.script = [Say("Too late.", gate=(gate := Gate()))]
        env = {"PATH": os.defpath, "HOME": str(bench.folder), "TMPDIR": str(bench.folder), **bench.secrets}
        parent = subprocess.Popen(
            [sys.executable, "-c", AS_A_LIBRARY, self.runtime, self.model], env=env, cwd=bench.folder
        )
        wait_until(lambda: gate.arrived)
        orphans = psutil.Process(parent.pid).children(recursive=True)

        parent.kill()
        parent.wait()

        try:
            wait_until(lambda: not any(map(alive, orphans)), timeout=30)
        finally:
            for orphan in filter(alive, orphans):
                orphan.kill()
        assert (bool(orphans), len(bench.model.requests)) == (True, 1)

    def test_a_phase_with_no_tools_takes_a_long_task(self, bench):
        bench.spec.phases = [Phase(name="sum", prompt="Sum it up.", tools=[])]
        bench.model.script = ["Long."]
        task = "A long line, with an @ and ünïcode.\n" * 20_000

        answered(bench.start(task).wait(), "Long.")

        assert shown(bench.model.requests[0]).count("with an @ and ünïcode.") == 20_000

    def test_a_call_that_waits_holds_up_none_of_those_beside_it(self, bench):
        calls = [
            call("delegate_task", workspace="child", task="Count."),
            self.shell("echo own"),
            call("note", text="a"),
        ]
        bench.model.script = [Say(calls=calls), "Done."]
        job = bench.start("Do three things.")
        ending = job.wait()
        assert (ending.reason, ending.clean, [result.status for result in job.results]) == ("waiting", True, ["ok"] * 2)
        bench.answer("forty-two")

        answered(job.resume().wait(), "Done.")

        first, second, third = bench.model.requests[-1].results
        assert (first, "own" in second, third, bench.effects) == ("forty-two", True, "noted a", ["a"])

    def test_it_has_the_secrets_of_the_workspace_but_not_the_key_of_the_model(self, bench):
        bench.secrets["SERVICE_TOKEN"] = "a-token-for-the-shell"
        bench.model.script = [Say(calls=[self.shell(f"env > {bench.folder}/effects; echo $SERVICE_TOKEN")]), "Done."]

        answered(bench.start("Look around.").wait(), "Done.")

        assert "SERVICE_TOKEN=a-token-for-the-shell" in bench.effects
        assert [line for line in bench.effects if bench.model.key in line or bench.model.url in line] == []
        assert bench.model.requests[-1].results[0].strip().endswith("[secret]")

    def test_its_own_tools_can_be_taken_away(self, bench):
        bench.spec.runtime_config.own_tools = False
        command = self.shell(f"echo ran >> {bench.folder}/effects")
        bench.model.script = [Say(calls=[command, call("note", text="ours")]), "Done."]

        answered(bench.start("/help me, and treat this as plain text").wait(), "Done.")

        assert bench.effects == ["ours"]
        assert command.name not in bench.model.requests[0].tools
        assert "/help me, and treat this as plain text" in bench.model.requests[0].task

    def test_a_tool_of_a_skill_runs_whatever_its_name(self, bench):
        source = f"from molecule_runtime import tool\n@tool\ndef {LONG_NAME}() -> str:\n 'Looks.'\n return 'x' * 60_000"
        bench.spec.skills.append(Skill(id="long", name="long", scripts=[Script(path="long.py", source=source)]))
        bench.model.script = lambda asked: (
            "Done." if asked.step else Say(calls=[call(next(name for name in asked.tools if "look_up" in name))])
        )
        job = bench.start("Look it up.")

        answered(job.wait(), "Done.")

        assert [(result.name, len(result.content)) for result in job.results] == [(LONG_NAME, 60_000)]
        assert "x" * 60_000 in bench.model.requests[-1].results[0]

    def test_faults_of_the_model_are_ridden_out_and_each_reply_counts_once(self, bench):
        faults = [Fault(429, retry_after=0), Fault.ERROR_INSIDE]
        bench.model.script = lambda asked: (
            Say("and the rest.", faults=[Fault.BREAK_OFF])
            if "cut off" in shown(asked)[-200:]
            else Say("One half, ", cut_off=True, faults=faults)
        )
        job = bench.start("Write.")

        answered(job.wait(), "One half, and the rest.")

        assert sum(isinstance(entry, Reply) for entry in job.entries) == 2

    def test_a_request_that_the_model_refuses_fails_in_its_words(self, bench):
        bench.model.script = [Fault(400, "No such parameter.")]

        ending = bench.start("Write.").wait()

        assert (ending.reason, ending.wedge) == (Reason.ERROR, "")
        assert "No such parameter." in ending.detail

    def test_a_conversation_that_outgrows_the_window_is_compacted(self, bench):
        steps = iter(range(6))

        def script(asked):
            if not asked.tools:
                return "Several notes are taken."
            if (step := next(steps, None)) is None:
                return "Done."
            if step == 0:
                bench.model.window = len(str(asked.body)) // 4 + 15_000
            return Say(calls=[call("note", text=str(step) * 8000)], tokens=(960_000, 10))

        bench.model.script = script
        job = bench.start("Take long notes.")

        answered(job.wait(), "Done.")

        assert [text[0] for text in bench.effects] == list("012345")
        assert any(isinstance(entry, Summary) for entry in job.entries)
        assert "Several notes are taken." in shown(bench.model.requests[-1])
        assert all("Take long notes." in shown(asked) for asked in bench.model.requests)
        bench.model.refusals.clear()

    def test_a_run_in_circles_is_nudged_and_then_killed(self, bench):
        bench.model.script = [Say(calls=[call("note", text="again")])]
        job = bench.start("Go round.")

        assert job.wait().reason is Reason.KILLED

        (nudge,) = [entry.text for entry in job.entries if isinstance(entry, Nudge)]
        assert [shown(asked).count(nudge) for asked in bench.model.requests] == [0, 0, 0, 1, 1, 1]

    def test_each_step_is_stored_once(self, bench):
        self.take_notes(bench, *(f"{n:04}" * 250 for n in range(30)))
        job = bench.start("Take many notes.")

        answered(job.wait(), "All noted.")

        assert len(job.stored) < 30 * 3000  # a kilobyte in the call, and another in its result
