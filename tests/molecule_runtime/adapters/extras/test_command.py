import sys

from molecule_runtime.conformance import Conformance, answered
from molecule_runtime.scripted import Gate, Say
from tests.molecule_runtime.adapters.extras.frameworks import AGENTS


class TestCommand(Conformance):
    runtime = "command"
    runtime_config = {"command": sys.executable, "args": [str(AGENTS / "program.py")]}

    # A program is given the task alone, and shows no steps.
    test_a_turn_calls_two_tools_and_reports_its_steps = None
    test_a_follow_up_sees_the_conversation = None
    test_a_turn_killed_after_a_tool_resumes_without_running_it_again = None
    test_a_tool_cut_short_by_a_kill_is_reported_as_unknown = None
    test_a_forced_checkpoint_lets_the_tool_finish_and_resumes_after_it = None
    test_waiting_for_a_child_ends_the_turn_and_its_answer_resumes_it = None

    def test_a_killed_turn_starts_over(self, bench):
        bench.model.script = [Say("Done.", gate=(gate := Gate()))]
        job = bench.start("Work.")
        job.until(lambda: gate.arrived)
        job.kill()
        gate.open()

        answered(job.resume().wait(), "Done.")
        assert [asked.task for asked in bench.model.requests] == ["Work.", "Work."]

    def test_files_survive_a_kill(self, bench):
        program = 'read -r task; cat diary; echo "$task" >> diary; [ "$task" != crash ] || kill -9 $PPID'
        bench.spec.runtime_config.command, bench.spec.runtime_config.args = "sh", ["-c", f"{program}; true"]
        answered((first := bench.start("one")).wait(), "")
        assert bench.start("crash", after=first).wait().reason == "crashed"

        answered(bench.start("two", after=first).wait(), "one")

    def test_it_cannot_reach_the_platform(self, bench, probe):
        bench.spec.runtime_config.args = [str(probe)]

        answered(bench.start("Look around.").wait(), "")

        assert (bench.folder / "reached").read_text() == "[]\n"
