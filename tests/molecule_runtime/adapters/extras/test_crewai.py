import pytest

from molecule_runtime.conformance import Conformance, OnBench, answered, shown
from molecule_runtime.kernel import Reason
from molecule_runtime.scripted import Gate, Say, call
from tests.molecule_runtime.adapters.extras import frameworks
from tests.molecule_runtime.adapters.extras.frameworks import AGENTS, OwnAgent, StandardAgent, enter
from tests.molecule_runtime.adapters.extras.native_wires import SIGNATURE, serve_them
from tests.molecule_runtime.adapters.extras.todays_models import GEMINI, NOTING


class TestCrewAI(StandardAgent):
    runtime = "crewai"

    def test_geminis_signature_goes_back(self, bench):
        bench.secrets |= serve_them(bench.model)
        bench.spec.model, bench.model.script = GEMINI, NOTING

        answered(bench.start("Take a note.").wait(), "Noted.")
        assert [message.thinking for message in bench.model.requests[-1].messages if message.calls] == [SIGNATURE]

    runtime_config = {"context_window": 100_000}


class TestOwnAgent(OwnAgent):
    runtime = "crewai"
    runtime_config = {"entrypoint": "crews:own"}


class TestBuiltCrew(Conformance):
    runtime = "crewai"
    config_path = AGENTS
    runtime_config = {"entrypoint": "crews:built"}


class TestCrews(OnBench):
    runtime = "crewai"

    def test_a_crew_resumes_inside_its_second_task(self, bench):
        enter(bench, "crews:crew")
        frameworks.check_two_members_resume(bench, "An essay.")

    @pytest.mark.parametrize("check", frameworks.SUB_AGENT_CHECKS)
    def test_a_coworker_resumes(self, bench, check):
        enter(bench, "crews:delegating")
        handing_over = call("delegate_work_to_coworker", task="#help", context="None.", coworker="helper")
        check(bench, handing_over)

    def test_tasks_that_run_side_by_side_resume_and_the_output_keeps_its_shape(self, bench):
        enter(bench, "crews:side_by_side")
        bench.model.script = ['{"score": 7}']
        bench.model.scripts = {
            "left": [Say(calls=[call("note", text="left")]), "Left is done."],
            "right": [Say(calls=[call("delegate_task", workspace="c", task="t")]), "Right is done."],
        }
        job = bench.start("Work.")
        assert job.wait().reason is Reason.WAITING
        bench.answer("forty-two")

        answered(job.resume().wait(), '{"score":7}')
        assert bench.effects == ["left"]
        assert "Left is done." in shown(bench.model.requests[-1])
        assert "Right is done." in shown(bench.model.requests[-1])

    def test_a_project_class_gives_every_task_a_new_crew(self, bench):
        enter(bench, "crews:Project")
        bench.one_runner, bench.model.script = True, ["Yes."]
        for task in ("Remember the parrot.", "Hello.", "Hello again."):
            answered(bench.start(task).wait(), "Yes.")
        assert ["parrot" in shown(asked) for asked in bench.model.requests] == [True, False, False]

    def test_a_summary_of_a_long_context_is_a_step(self, bench):
        bench.spec.runtime_config.context_window = 2000
        bench.model.script = lambda asked: (
            Say("<summary>Noted.</summary>", tokens=(1000, 1))
            if not asked.tools
            else Say("Done.", tokens=(1, 1))
            if "Noted." in shown(asked)
            else Say(calls=[call("note", text=f"{asked.step} {'x' * 200}")], tokens=(1, 1))
        )

        assert answered(bench.start("Take notes.").wait(), "Done.").usage.input_tokens > 1000

    def test_tools_asked_for_in_plain_text_do_not_run_again(self, bench):
        enter(bench, "crews:wordy")
        gate = Gate()
        bench.model.script = lambda asked: (
            Say("Final Answer: Done.", gate=gate)
            if "noted one" in shown(asked)
            else 'Thought: Write.\nAction: note\nAction Input: {"text": "one"}'
        )
        job = bench.start("Take a note.")
        job.until(lambda: gate.arrived)
        job.kill()
        gate.open()

        answered(job.resume().wait(), "Done.")
        assert bench.effects == ["one"]
