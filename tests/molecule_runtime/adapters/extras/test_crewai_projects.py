"""CrewAI's own projects, as its generator writes them and as older ones look, and its flows."""

import json
import re
import shutil
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from molecule_runtime.adapters.frameworks.adapter import QUIET
from molecule_runtime.config import load_spec
from molecule_runtime.conformance import OnBench, answered, shown
from molecule_runtime.conformance.bench import Job
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.tool import Pending
from molecule_runtime.kernel.transcript import State
from molecule_runtime.runner.remote import OfferedTool, RemoteOffer
from molecule_runtime.scripted import Fault, Gate, Say, call
from molecule_runtime.workdir.nodes import Node
from tests.harness.folders import write
from tests.molecule_runtime.adapters.extras.frameworks import enter

FORMS = {
    "json_crew": "crew",
    "classic": "crew --classic",
    "flow": "flow --skip-provider",
    "declared": "flow --declarative --skip-provider",
    "json_agent": "agent",
    "yaml_agent": "agent --format yaml",
    "python_agent": "agent --format python",
}
GENERATE = """
import json, sys
from crewai_cli.cli import crewai
for name, form in json.loads(sys.argv[1]).items():
    crewai.main(["create", *form.split(), name], standalone_mode=False)
"""
MEMBER = """
from crewai import Agent, Crew, Task

def crew_for(description, **options):
    agent = Agent(role="keeper", goal="Help.", backstory="You help.")
    return Crew(agents=[agent], tasks=[Task(description=description, expected_output="x", agent=agent)], **options)
"""


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("generated")
    env = QUIET | {"HOME": str(tmp_path_factory.mktemp("home")), "PATH": "/usr/bin:/bin", "CREWAI_DMN": "1"}
    argv = [sys.executable, "-c", GENERATE, json.dumps(FORMS)]
    subprocess.run(argv, cwd=folder, env=env, stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=120)
    return folder


@pytest.fixture
def warnings(monkeypatch):
    seen, perform = [], Job.perform

    def noting(job, op, args):
        if op == "event" and args["name"] == "warning":
            seen.append(args["payload"]["why"])
        return perform(job, op, args)

    monkeypatch.setattr(Job, "perform", noting)
    return seen


def take(bench, folder, **settings):
    """Make a folder the bench's agent, on the packages that are installed here."""
    config = {"own_packages": False} | settings.pop("runtime_config", {})
    bench.spec = load_spec(folder, settings | {"runtime_config": config}).spec
    assert (bench.spec.runtime, bench.spec.project) == ("crewai", True)


def kill_at(bench, task, gate):
    job = bench.start(task)
    job.until(lambda: gate.arrived)
    job.kill()
    gate.open()
    return job


def content(job, path):
    return b"".join(job.bench.chunks[key] for key in Node(*job.files[path]).chunks).decode()


def roles(bench):
    return [re.search(r"You are (.*?)\s*\.", shown(asked))[1] for asked in bench.model.requests]


class TestGenerated(OnBench):
    runtime = "crewai"

    def test_a_classic_crew_resumes_in_its_second_task_and_keeps_its_report(self, bench, generated, warnings):
        take(bench, generated / "classic", model="openai:ours")
        gate = Gate()
        bench.model.script = lambda asked: Say("A report.", gate=gate) if "Analyst" in shown(asked) else "Facts."

        job = kill_at(bench, "Bees", gate)
        answered(job.resume().wait(), "A report.")

        assert roles(bench) == ["Bees Senior Data Researcher", "Bees Reporting Analyst", "Bees Reporting Analyst"]
        assert f"the current year is {datetime.now(UTC).year}" in shown(bench.model.requests[0])
        assert ({asked.model for asked in bench.model.requests}, warnings) == ({"ours"}, [])
        assert content(job, "report.md") == "A report."

    def test_the_default_crew_resumes_in_its_memory_and_warns_of_its_own_model(self, bench, generated, warnings):
        take(bench, generated / "json_crew", model="openai:ours")
        gate = Gate()
        bench.model.script = lambda asked: (
            Say("No JSON.", gate=gate if "Result: Trends." in shown(asked) else None)
            if "Senior Researcher. " not in shown(asked)
            else "Trends."
        )

        job = kill_at(bench, "Bees", gate)
        asked_before = len(bench.model.requests)
        answered(job.resume().wait(), "Trends.")

        [research] = [shown(asked) for asked in bench.model.requests if "Senior Researcher. " in shown(asked)]
        assert "Bees" in research
        assert all("/v1/responses" in refusal for refusal in bench.model.refusals)  # after which CrewAI asks otherwise
        bench.model.refusals.clear()
        assert len(bench.model.requests) == asked_before + 1
        assert set(warnings) == {
            f"The agent's code names the model {bench.model.requests[0].model}, "
            "which is called in place of `model`, openai:ours."
        }

    def test_a_flow_resumes_inside_its_crew_with_no_model_of_ours(self, bench, generated):
        take(bench, generated / "flow")
        gate = Gate()
        bench.model.script = lambda asked: Say("A post.", gate=gate if len(bench.model.requests) == 3 else None)

        job = kill_at(bench, "Bees", gate)
        answered(job.resume().wait(), "A post.")

        assert len(set(roles(bench)[:3])) == 3
        assert roles(bench)[3:] == roles(bench)[2:3]
        assert "Bees" in shown(bench.model.requests[0])
        assert content(job, "output/post.md") == "A post."

    def test_a_declared_flow_gets_the_task_however_it_was_saved(self, bench, generated, tmp_path):
        folder = shutil.copytree(generated / "declared", tmp_path / "declared")
        (path := folder / "src/declared/flow.yaml").write_text(path.read_text(), "utf-16", newline="\r\n")
        take(bench, folder)

        answered(bench.start("Bees").wait(), "Bees")

    @pytest.mark.parametrize("form", ["json_agent", "yaml_agent", "python_agent"])
    def test_an_agent_resumes_after_its_tool(self, bench, generated, form):
        take(bench, generated / form)
        bench.model.script = [Say(calls=[call("lookup_plan", plan="pro")]), Say("Five seats.", gate=(gate := Gate()))]

        job = kill_at(bench, "How many seats?", gate)
        answered(job.resume().wait(), "Five seats.")

        assert [asked.step for asked in bench.model.requests] == [0, 1, 1]
        assert [json.loads(result.content)["seats"] for result in job.results] == [5]

    def test_crews_read_their_files_as_windows_saves_them(self, bench, generated, tmp_path):
        bench.model.script = ["Done."]
        for form, role in (("classic", "Bees Senior Data Researcher"), ("json_crew", "Senior Researcher")):
            folder = shutil.copytree(generated / form, tmp_path / form)
            for path in (*folder.rglob("*.yaml"), *folder.rglob("*.jsonc")):
                text = path.read_text().replace('"memory": true', '"memory": false').replace("{}\n}", "{},\n}")
                path.write_text(text, "utf-16", newline="\r\n")
            take(bench, folder)
            bench.model.requests.clear()

            answered(bench.start("Bees").wait(), "Done.")
            assert roles(bench)[0] == role

    def test_a_missing_key_waits_for_its_secret(self, bench, generated):
        take(bench, generated / "classic")
        key, bench.model.script = bench.secrets.pop("OPENAI_API_KEY"), ["Done."]

        ending = (job := bench.start("Bees")).wait()
        assert (ending.reason, "needs the secret OPENAI_API_KEY" in ending.detail) == (Reason.MENDABLE, True)
        bench.secrets["OPENAI_API_KEY"] = key
        answered(job.resume().wait(), "Done.")


class TestScripts(OnBench):
    runtime = "crewai"

    def script(self, bench, tmp_path, main, **files):
        write(tmp_path / "project", {"members.py": MEMBER, "main.py": f"from members import crew_for\n{main}"} | files)
        take(bench, tmp_path / "project", model="openai:ours")
        bench.model.script = ["Done."]

    def test_inputs_come_from_the_task_and_then_from_the_project(self, bench, tmp_path, warnings):
        run = "def run(): crew_for('<{year}|{city}|{taste}>').kickoff({'year': '1', 'city': 'Rome', 'taste': 'art'})"
        self.script(bench, tmp_path, run)
        bench.one_runner = True

        for task in ("Oslo", '{"taste": "food", "tsate": 1}', '{"an": "event"}'):
            answered(bench.start(task).wait(), "Done.")

        filled = [re.search("<1.*>", shown(asked))[0] for asked in bench.model.requests]
        assert filled == ["<1|Oslo|art>", "<1|Rome|food>", '<1|{"an": "event"}|art>']
        assert warnings == ["These are none of its inputs: tsate. It has city, taste, year."]

    def test_inputs_that_nothing_fills_are_named(self, bench, tmp_path):
        hidden = "try: crew_for('{topic} {reader} {tone}').kickoff()\nexcept Exception as error: print(error)"
        self.script(bench, tmp_path, hidden)

        ending = bench.start("Bees").wait()
        assert (ending.reason, "needs the inputs reader, tone" in ending.detail) == (Reason.ERROR, True)

    def test_a_random_default_holds_across_a_resume(self, bench, tmp_path):
        run = "import random\ndef run(): crew_for('{topic} <{seed}>').kickoff({'seed': random.random()})"
        self.script(bench, tmp_path, run)
        bench.model.script = [Say("Done.", gate=(gate := Gate()))]

        answered(kill_at(bench, "Bees", gate).resume().wait(), "Done.")
        assert len({shown(asked) for asked in bench.model.requests}) == 1

    def test_a_script_that_prompts_is_given_the_task(self, bench, tmp_path):
        self.script(
            bench, tmp_path, "if __name__ == '__main__': crew_for(f'<{input()}|{input()}>', verbose=2).kickoff()"
        )

        answered(bench.start('{"from": "Oslo", "days": 3}').wait(), "Done.")
        assert "<Oslo|3>" in shown(bench.model.requests[0])

    def test_a_crew_that_a_module_holds_is_new_for_each_task(self, bench, tmp_path):
        held = {"held.py": "from members import crew_for\ncrew = crew_for('Do this:')"}
        self.script(bench, tmp_path, "from held import crew\ncrew.kickoff()", **held)
        bench.one_runner = True

        for task in ("Remember the parrot.", "Hello."):
            answered(bench.start(task).wait(), "Done.")
        assert [shown(asked).count("parrot") + shown(asked).count("Hello") for asked in bench.model.requests] == [1, 1]

    def test_a_flow_for_an_older_crewai_runs_and_resumes(self, bench, tmp_path):
        main = """
from crewai.flow.flow import Flow, start
from crewai_tools import BaseTool, tool
from pydantic import BaseModel

class Book(BaseModel):
    topic: str = ""

class Writing(Flow[Book]):
    initial_state = Book

    @start()
    async def write(self):
        return " ".join(crew_for(f"{part} {self.state.topic}").kickoff().raw for part in ("Begin", "End"))

Writing().kickoff()
"""
        self.script(bench, tmp_path, main, **{"crewai_tools/__init__.py": ""})
        gate = Gate()
        bench.model.script = lambda asked: Say("Two.", gate=gate) if "End Bees" in shown(asked) else "One."

        answered(kill_at(bench, "Bees", gate).resume().wait(), "One. Two.")
        assert len(bench.model.requests) == 3

    def test_a_flow_that_exits_answers_with_its_state(self, bench, tmp_path):
        flow = "from crewai.flow import Flow, start\nclass Quits(Flow):\n @start()\n def end(self): raise SystemExit"
        self.script(bench, tmp_path, f"{flow}\nQuits().kickoff()")

        answered(bench.start("Bees").wait(), '{"task": "Bees"}')

    def test_a_write_to_a_read_only_folder_waits_for_a_deploy(self, bench, tmp_path):
        self.script(bench, tmp_path, "import errno\ndef run(): raise OSError(errno.EROFS, 'Read-only', '/src/out')")

        ending = bench.start("Bees").wait()
        assert ending.reason is Reason.MENDABLE
        assert "writes to /src/out, which is read-only. Use a relative path" in ending.detail

    def test_a_batch_loses_no_item_and_answers_with_all(self, bench, tmp_path):
        self.script(bench, tmp_path, "crew_for('<{topic}>').kickoff_for_each([{'topic': 'a'}, {'topic': 'b'}])")
        bench.one_runner = True
        bench.model.script = lambda asked: " ".join(re.findall("<.>|Be brief", shown(asked)))

        answered(bench.start("Be brief").wait(), "<a> Be brief\n\n<b> Be brief")
        answered(bench.start('[{"topic": "x"}, {"topic": "y"}]').wait(), "<x>\n\n<y>")

    def test_knowledge_that_cannot_be_indexed_is_warned_of(self, bench, tmp_path, warnings):
        main = """
from crewai.knowledge.source.string_knowledge_source import StringKnowledgeSource

class Broken(StringKnowledgeSource):
    def add(self):
        raise OSError("no embeddings")

crew_for("{topic}", knowledge_sources=[Broken(content="Tea.")])
crew_for("{topic}").kickoff()
"""
        self.script(bench, tmp_path, main)

        answered(bench.start("Bees").wait(), "Done.")
        assert warnings == ["The knowledge sources could not be indexed: OSError: no embeddings"]

    def test_a_secret_that_the_code_reads_is_named(self, bench, tmp_path):
        self.script(bench, tmp_path, "import os\ndef run(): os.environ['SHOP_PASSWORD']")

        ending = bench.start("Bees").wait()
        assert (ending.reason, ending.detail) == (Reason.MENDABLE, "The agent's code needs the secret SHOP_PASSWORD.")

    def test_a_reply_of_the_wrong_shape_is_not_asked_for_again(self, bench, tmp_path):
        main = """
from crewai import LLM
from pydantic import BaseModel, ValidationError

class Plan(BaseModel):
    days: int

try:
    LLM("gpt-4o").call("Plan.", response_model=Plan)
except ValidationError:
    crew_for("{topic}").kickoff()
"""
        self.script(bench, tmp_path, main)
        gate = Gate()
        bench.model.script = lambda asked: "No JSON." if asked.model == "gpt-4o" else Say("Done.", gate=gate)

        answered(kill_at(bench, "Bees", gate).resume().wait(), "Done.")
        assert [asked.model for asked in bench.model.requests] == ["gpt-4o", "ours", "ours"]

    def test_a_replay_does_not_undo_an_edit_of_an_output_file(self, bench, tmp_path):
        main = """
from crewai import Task
from crewai.tools import tool

@tool("edit")
def edit() -> str:
    "Edit the draft."
    with open("draft.md", "a") as draft:
        return str(draft.write(" Edited."))

crew = crew_for("{topic}")
crew.tasks[0].output_file = "draft.md"
crew.tasks.append(Task(description="Edit.", expected_output="x", agent=crew.agents[0], tools=[edit]))
crew.kickoff()
"""
        self.script(bench, tmp_path, main)
        gate = Gate()
        bench.model.script = lambda asked: (
            [Say(calls=[call("edit")]), Say("Done.", gate=gate)][bool(asked.results)] if asked.tools else "A draft."
        )

        job = kill_at(bench, "Bees", gate)
        answered(job.resume().wait(), "Done.")
        assert content(job, "draft.md") == "A draft. Edited."


class TestFlows(OnBench):
    runtime = "crewai"

    def test_loops_forks_and_random_state_survive_kills_with_nothing_repeated(self, bench):
        enter(bench, "flows:Winding")
        gate = Gate()

        def script(asked):
            number = re.search(r"draft (\d) Bees", shown(asked))[1]
            noting = Say(calls=[call("note", text=f"tool {number}")])
            return Say(f"d{number}", gate=gate if number == "1" else None) if asked.results else noting

        bench.model.script = script
        bench.hold("slow")
        job = kill_at(bench, "Bees", gate).resume()
        job.until(lambda: "quick.txt" in job.files and "slow" in bench.effects)
        job.kill()
        bench.release("slow")
        ending = job.resume().wait()

        begin, *effects = bench.effects
        answered(ending, f"{begin} ['d0 2020', 'd1 2020', 'd2 2020'] ['quick', 'slow'] 2")
        assert effects[:6] == ["tool 0", "judge d0", "tool 1", "judge d1", "tool 2", "judge d2"]
        assert sorted(effects[6:]) == ["quick", "slow", "slow"]
        assert len(bench.model.requests) == 7

    @pytest.mark.parametrize(
        ("flow", "answer", "before"), [("Racing", "noted hare ['Bees', 'hare']", ["hare"]), ("Overlapping", "kept", [])]
    )
    def test_methods_that_ran_side_by_side_leave_what_they_left(self, bench, flow, answer, before):
        enter(bench, f"flows:{flow}")
        bench.hold("finish")
        job = bench.start("Bees")
        job.until(lambda: "finish" in bench.effects)
        job.kill()
        bench.release("finish")

        answered(job.resume().wait(), answer)
        assert bench.effects == [*before, "finish", "finish"]

    def test_a_secret_and_a_path_in_the_state_are_the_present_ones_after_a_resume(self, bench, warnings):
        enter(bench, "flows:Keeping")
        bench.secrets["SHOP_PASSWORD"] = "the-first-password"
        bench.hold("finish")
        job = bench.start("Bees")
        job.until(lambda: "finish" in bench.effects)
        job.kill()
        bench.release("finish")

        del bench.secrets["SHOP_PASSWORD"]
        ending = job.resume().wait()
        assert (ending.reason, "SHOP_PASSWORD" in ending.detail) == (Reason.MENDABLE, True)
        bench.secrets["SHOP_PASSWORD"] = "the-second-password"
        answered(job.resume().wait(), "Bearer the-second True")
        assert (bench.effects, "first-password" in job.stored) == (["begin", "finish", "finish"], False)
        assert "names no field for the task's text" in warnings[-1]

    def test_a_method_that_swallows_a_fault_is_not_finished(self, bench, warnings):
        enter(bench, "flows:Guarded")
        bench.model.script = [Fault(401)]
        job = bench.start("Bees")
        assert job.wait().reason is Reason.MENDABLE
        bench.model.script = ["Done."]

        answered(job.resume().wait(), '{"task": "Bees", "said": "Done."}')
        assert bench.effects == ["begin", "begin"]
        assert "The method begin makes a lock, which cannot be stored, so a resume runs it again." in warnings

    def test_feedback_waits_for_the_sender_and_is_asked_for_once(self, bench, monkeypatch):
        enter(bench, "flows:Reviewed")
        bench.model.script = lambda asked: "Short." if "Shorter!" in shown(asked) else "Long."
        asking = OfferedTool(name="request_input", description="", parameters={"type": "object"}, idempotent=True)
        answers, questions, perform = {}, [], Job.perform

        def with_a_sender(job, op, args):
            if op == "offer":
                return RemoteOffer(tools=[asking]).model_dump()
            if op == "call_tool" and args["key"] not in answers:
                questions.append((args["key"], args["arguments"]["question"]))
                raise Pending("no answer yet")
            return answers[args["key"]] if op == "call_tool" else perform(job, op, args)

        monkeypatch.setattr(Job, "perform", with_a_sender)
        job = bench.start("Bees")
        for answer in ("Shorter!", "OK", "Fine.", "Ada"):
            assert job.wait().reason is Reason.WAITING
            answers[questions[-1][0]] = answer
            job.resume()

        answered(job.wait(), "Short. Fine. Ada")
        assert [question.split()[:2] for _, question in questions] == [
            ["Long.", "Answer"], ["Short.", "Answer"], ["Short.", "Is"], ["Who", "signs?"]
        ]  # fmt: skip
        assert len(bench.model.requests) == 2
        assert sum(isinstance(entry, State) and entry.step for entry in job.entries) == 2
