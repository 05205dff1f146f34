import pytest

from molecule_runtime.conformance import OnBench, answered, shown
from molecule_runtime.kernel import Reason
from molecule_runtime.scripted import Gate, Say, call
from molecule_runtime.spec import WorkdirConfig
from tests.molecule_runtime.adapters.extras.frameworks import SUB_AGENT_CHECKS, OwnAgent, StandardAgent, enter

pytestmark = pytest.mark.xdist_group("langgraph")  # so that one process pays for the imports


class TestLangGraph(StandardAgent):
    runtime = "langgraph"

    def test_the_answer_is_streamed(self, bench):
        bench.model.script = ["Word by word."]
        job = bench.start("Speak.")
        answered(job.wait(), "Word by word.")
        assert job.output == "Word by word."


class TestOwnGraph(OwnAgent):
    runtime = "langgraph"
    runtime_config = {"entrypoint": "graphs:own"}


class TestGraphs(OnBench):
    runtime = "langgraph"

    def test_a_function_is_given_the_model_the_tools_and_the_prompt(self, bench):
        enter(bench, "graphs:built")
        self.take_notes(bench, "one")

        answered(bench.start("Take a note.").wait(), "All noted.")
        assert bench.effects == ["one"]
        assert "keeper of the notes" in shown(bench.model.requests[0])

    def test_no_finished_node_nor_any_finished_call_inside_a_node_runs_again(self, bench):
        enter(bench, "graphs:essay")
        gate = Gate()
        bench.model.script = lambda asked: Say(asked.task.upper(), gate=gate if asked.task == "title" else None)
        job = bench.start("cats")
        job.until(lambda: gate.arrived)
        job.kill()
        gate.open()

        answered(job.resume().wait(), "cats 2026 {1: b'\\xff'} LEFT RIGHT TITLE")
        assert bench.effects == ["research", "draft"]
        assert sorted(asked.task for asked in bench.model.requests) == ["left", "right", "title", "title"]
        assert bench.model.key not in job.stored

    def test_of_two_calls_side_by_side_only_the_unfinished_one_is_made_again(self, bench):
        enter(bench, "graphs:essay")
        gate = Gate()
        bench.model.script = lambda asked: Say(asked.task.upper(), gate=gate if asked.task == "left" else None)
        job = bench.start("cats")
        job.until(lambda: gate.arrived and "RIGHT" in job.stored)
        job.kill()
        gate.open()

        assert job.resume().wait().result.endswith("LEFT RIGHT TITLE")
        assert sorted(asked.task for asked in bench.model.requests) == ["left", "left", "right", "title"]

    def test_a_node_finishes_although_the_one_beside_it_waits(self, bench):
        enter(bench, "graphs:branching")
        bench.hold("work")
        job = bench.start("cats")
        job.until(lambda: bench.effects and bench.delegated)
        bench.release("work")
        assert job.wait().reason is Reason.WAITING
        bench.answer("forty-two")

        answered(job.resume().wait(), '{"topic":"cats","facts":["forty-two","noted work"]}')
        assert bench.effects == ["work"]
        assert len(bench.delegated) == 1

    def test_a_graph_keeps_its_state_through_a_conversation(self, bench):
        enter(bench, "graphs:tally")
        job = None
        for expected in ("visit 1, message 1", "visit 2, message 3", "visit 3, message 5"):
            job = bench.start("Hello.", after=job)
            answered(job.wait(), expected)

    def test_a_conversation_whose_start_is_gone_goes_on_from_its_messages(self, bench):
        enter(bench, "graphs:tally")
        first = bench.start("Hello.")
        first.wait()
        second = bench.start("Hello.", after=first)
        second.wait()
        second.request.history = []

        answered(bench.start("Hello.", after=second).wait(), "visit 1, message 3")

    def test_an_interrupt_is_the_answer_and_the_next_message_resumes_it(self, bench):
        enter(bench, "graphs:careful")
        first = bench.start("Delete it.")
        answered(first.wait(), "Are you sure?")

        answered(bench.start("yes", after=first).wait(), "You said yes.")
        assert bench.effects == ["prepare"]

    def test_state_that_is_rewritten_whole_is_stored_once_and_each_node_is_a_step(self, bench):
        enter(bench, "graphs:growing")
        short, long = bench.start("40"), bench.start("80")
        for job in (short, long):
            answered(job.wait(), "grown")
        assert len(long.stored) < len(short.stored) * 2.1
        assert long.head.steps - short.head.steps == 40

    def test_a_finished_task_of_the_functional_api_does_not_run_again(self, bench):
        enter(bench, "graphs:functional")
        bench.hold("two")
        job = bench.start("one")
        job.until(lambda: "two" in bench.effects and "noted one" in job.stored)
        job.kill()
        bench.release("two")

        answered(job.resume().wait(), "noted one, noted two")
        assert bench.effects == ["one", "two", "two"]

    @pytest.mark.parametrize(
        ("entrypoint", "cause"),
        [
            ("nowhere:graph", "No module named 'nowhere'"),
            ("graphs:nothing", "has no nothing"),
            ("graphs:not_a_graph", "not a int"),
            ("graphs:needy", "takes database; it may take model, tools, system_prompt"),
        ],
    )
    def test_a_bad_entrypoint_keeps_the_work_and_names_the_cause(self, bench, entrypoint, cause):
        enter(bench, entrypoint)
        ending = bench.start("Hello.").wait()
        assert ending.reason is Reason.MENDABLE
        assert cause in ending.detail


class TestDeepAgents(StandardAgent):
    runtime = "deepagents"

    def test_its_files_outlive_a_kill_and_the_task(self, bench):
        gate = Gate()
        bench.model.script = [Say(calls=[call("write_file", file_path="/a", content="kept")]), Say("Done.", gate=gate)]
        first = bench.start("Write.")
        first.until(lambda: gate.arrived)
        first.kill()
        gate.open()
        # As if the kill had come the moment the result was stored, before LangGraph saved what the tool wrote.
        del first.entries[first.entries.index(first.results[0]) + 1 :]
        answered(first.resume().wait(), "Done.")
        bench.model.script = [Say(calls=[call("read_file", file_path="/a")]), "Read."]

        answered(bench.start("Read.", after=first).wait(), "Read.")
        assert "kept" in bench.model.requests[-1].results[0]

    def test_given_a_workdir_its_file_tools_work_there(self, bench):
        bench.spec.runtime_config.workdir = WorkdirConfig()
        bench.model.script = [Say(calls=[call("write_file", file_path="/a", content="kept")]), "Done."]
        answered((first := bench.start("Write.")).wait(), "Done.")
        bench.model.script = [Say(calls=[call("read_file", file_path="/a")]), "Read."]

        answered(bench.start("Read.", after=first).wait(), "Read.")
        assert (list(first.files), "kept" in bench.model.requests[-1].results[0]) == (["a"], True)

    @pytest.mark.parametrize("check", SUB_AGENT_CHECKS)
    def test_a_sub_agent_resumes(self, bench, check):
        check(bench, call("task", description="#help", subagent_type="general-purpose"))
