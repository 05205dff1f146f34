import pytest

from molecule_runtime.conformance import Conformance, OnBench, answered
from molecule_runtime.scripted import Gate, Say, call
from tests.molecule_runtime.adapters.extras import frameworks
from tests.molecule_runtime.adapters.extras.frameworks import AGENTS, OwnAgent, StandardAgent, enter

pytestmark = pytest.mark.xdist_group("autogen")  # so that one process pays for the imports


class TestAutoGen(StandardAgent):
    runtime = "autogen"
    other_models = ("groq:scripted", "mistral:scripted", "google:scripted")  # all over chat completions


class TestOwnAgent(OwnAgent):
    runtime = "autogen"
    runtime_config = {"entrypoint": "teams:own"}


class TestBuiltTeam(Conformance):
    runtime = "autogen"
    config_path = AGENTS
    runtime_config = {"entrypoint": "teams:built"}


class TestTeams(OnBench):
    runtime = "autogen"

    def test_a_team_resumes_inside_its_second_member(self, bench):
        enter(bench, "teams:team")
        frameworks.check_two_members_resume(bench, "An essay. TERMINATE")

    @pytest.mark.parametrize("check", frameworks.SUB_AGENT_CHECKS)
    def test_an_agent_used_as_a_tool_resumes(self, bench, check):
        enter(bench, "teams:delegating")
        check(bench, call("helper", task="#help"))

    def test_code_that_was_executed_is_not_executed_again(self, bench):
        enter(bench, "teams:coding")
        gate = Gate()
        code = '```sh\necho ran >> "$BENCH_FOLDER/effects"; echo six\n```'
        bench.model.script = lambda asked: Say("6 TERMINATE", gate=gate) if "six" in asked.task else code
        job = bench.start("Count.")
        job.until(lambda: gate.arrived)
        job.kill()
        gate.open()

        answered(job.resume().wait(), "6")
        assert bench.effects == ["ran"]
