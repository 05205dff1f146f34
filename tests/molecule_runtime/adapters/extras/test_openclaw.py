"""OpenClaw takes about 15 s to start, so one story covers the checks in five starts. The slow tests run each alone."""

import pytest

from molecule_runtime.conformance import OnBench, wait_until
from molecule_runtime.conformance.bench import INSTRUCTIONS
from molecule_runtime.conformance.suite import PROMPT, alive, answered, shown
from molecule_runtime.kernel import Reason
from molecule_runtime.scripted import Gate, Say, call
from tests.molecule_runtime.adapters.extras.cli_checks import CliChecks


@pytest.mark.slow
@pytest.mark.timeout(900)
class TestOpenClaw(CliChecks):
    runtime = "openclaw"
    other_models = ("groq:scripted", "openai:gpt-6-luna", "google:scripted")

    def shell(self, command):
        return call("exec", command=command)


class TestOpenClawInOneStory(OnBench):
    runtime = "openclaw"

    @pytest.mark.timeout(600)
    def test_work_outlives_a_kill_a_checkpoint_and_a_wait_and_its_follow_up_is_cancelled(self, bench):
        shell = call("exec", command=f"echo own >> {bench.folder}/effects; echo $((6 * 7))")
        steps = [
            Say(calls=[call("note", text="one")]),
            Say(calls=[shell, call("leak")]),
            Say(calls=[call("note", text="two")], gate=(gate := Gate())),
            Say(calls=[call("delegate_task", workspace="child", task="Count.")]),
            Say("All noted.", tokens=(100, 10)),
        ]
        bench.model.script = steps
        job = bench.start("/status is what I ask of my notes.")
        job.until(lambda: gate.arrived)
        processes = job.processes()
        job.kill()
        wait_until(lambda: not any(map(alive, processes)), timeout=20)

        gate.open()
        bench.hold("two")
        job.resume().until(lambda: "two" in bench.effects)
        job.stop(Reason.CEILING)
        bench.release("two")
        assert job.wait().reason is Reason.CEILING

        assert job.resume().wait().reason is Reason.WAITING
        bench.answer("forty-two")
        ending = answered(job.resume().wait(), "All noted.")

        assert bench.effects == ["one", "own", "two"]
        assert [asked.step for asked in bench.model.requests] == [0, 1, 2, 2, 3, 4]
        assert bench.model.requests[-1].results == ["noted one", "42", "[secret]", "noted two", "forty-two"]
        assert (ending.clean, ending.usage.input_tokens > 100, bench.model.key in job.stored) == (True, True, False)

        bench.spec.model = "anthropic:scripted"
        bench.model.script = [Say(calls=[call("note", text="three")]), Say("Too late.", gate=(gate := Gate()))]
        follow_up = bench.start("And one more?", after=job)
        follow_up.until(lambda: gate.arrived)
        processes = follow_up.processes()[1:]
        follow_up.stop(Reason.CANCELLED)

        assert follow_up.wait().reason is Reason.CANCELLED
        wait_until(lambda: not any(map(alive, processes)), timeout=20)
        seen = shown(bench.model.requests[-1])
        expected = (PROMPT, INSTRUCTIONS, "/status is what I ask", "All noted.", "And one more?", "noted three")
        assert [seen.count(text) for text in expected] == [1] * len(expected)
