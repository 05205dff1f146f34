"""Every runtime that has a model loads a skill, and runs its program after a kill."""

import re

import pytest

from molecule_runtime.adapters import registry
from molecule_runtime.config import load_spec
from molecule_runtime.conformance import OnBench
from molecule_runtime.conformance.suite import answered, shown
from molecule_runtime.runner.isolation import host
from molecule_runtime.scripted import Gate, Say, call
from tests.harness.folders import LINES, crafts, write


class UsesASkill(OnBench):
    def shell(self, asked, command):
        return self.call(asked, "run_code", language="shell", code=command)

    @pytest.mark.timeout(300)
    def test_it_loads_a_skill_and_runs_its_program_after_a_kill(self, bench, tmp_path_factory):
        bench.spec.skills += load_spec(write(tmp_path_factory.mktemp("agent"), LINES | crafts(3))).spec.skills
        bench.spec.sandbox.enabled = type(self).shell is UsesASkill.shell
        gate = Gate()

        def script(asked):
            if not (command := re.search(r"as in `(.*?)`", shown(asked))):
                return Say(calls=[self.call(asked, "load_skill", name="lines")])
            if "3 lines" in shown(asked):
                return "Three."
            return Say(calls=[self.shell(asked, f"seq 3 > a; {command[1]} a")], gate=gate)

        bench.model.script = script
        job = bench.start("Count.")
        job.until(lambda: gate.arrived)
        job.kill()
        gate.open()

        answered(job.resume().wait(), "Three.")

        first = shown(bench.model.requests[0])
        assert ("Use for jobs of kind 2." in first, "Step of craft" in first) == (True, False)
        assert [result.status for result in job.results] == ["ok", "ok"]


@pytest.mark.xdist_group("builtin")
@pytest.mark.skipif(bool(host.find().not_strict), reason="This machine cannot give strict isolation.")
class TestBuiltinUnderStrictIsolation(UsesASkill):
    runtime = "builtin"
    runtime_config = {"isolation": "strict"}


class TestClaudeCode(UsesASkill):
    runtime, model = "claude-code", "anthropic:claude-opus-5-5"

    def shell(self, asked, command):
        return call("Bash", command=command)


class TestCodex(UsesASkill):
    runtime = "codex"

    def shell(self, asked, command):
        return call("exec_command", cmd=command)


@pytest.mark.slow
@pytest.mark.long
class TestOpenClaw(UsesASkill):
    runtime = "openclaw"

    def shell(self, asked, command):
        return call("exec", command=command)


@pytest.mark.slow
@pytest.mark.long
class TestFrameworks(UsesASkill):
    @pytest.fixture(
        autouse=True, params=["langgraph", "deepagents", "autogen", "crewai", "pydantic-ai", "openai-agents"]
    )
    def _each(self, request):
        if request.param not in registry.installed():
            pytest.skip("It is tested in another environment.")
        self.runtime = request.param
