import pytest

from molecule_runtime.conformance import Conformance, OnBench, answered
from molecule_runtime.kernel import Reason
from molecule_runtime.scripted import Say, call
from tests.molecule_runtime.adapters.extras.frameworks import AGENTS

pytestmark = pytest.mark.xdist_group("python")  # so that one process pays for the imports


class TestPython(Conformance):
    runtime = "python"
    config_path = AGENTS
    runtime_config = {"entrypoint": "functions:loop"}


class TestSyncSteps(OnBench):
    runtime = "python"
    config_path = AGENTS
    runtime_config = {"entrypoint": "functions:notes"}

    def test_the_ceiling_lets_the_step_finish_and_starts_no_other(self, bench):
        bench.hold("one")
        job = bench.start("one two")
        job.until(lambda: bench.effects)
        job.stop(Reason.CEILING)
        bench.release("one")
        assert (job.wait().reason, bench.effects) == (Reason.CEILING, ["one"])

        answered(job.resume().wait(), '["noted one","noted two"]')

        assert bench.effects == ["one", "two"]

    def test_the_timeout_ends_a_step_that_blocks(self, bench):
        bench.spec.runtime_config.timeout = 1
        bench.hold("one")

        ending = bench.start("one two").wait()

        assert (ending.reason, ending.clean) == (Reason.TIMEOUT, False)


class TestAgentsOfSdks(OnBench):
    runtime = "python"
    config_path = AGENTS
    runtime_config = {"entrypoint": "functions_with_sdks:main"}

    def test_their_calls_are_steps_too(self, bench):
        bench.model.scripts |= {"writer": [Say(calls=[call("look_up")]), "draft"], "editor": ["last"]}
        bench.hold("last")
        job = bench.start("first")
        job.until(lambda: "last" in bench.effects)
        job.kill()
        bench.release("last")

        answered(job.resume().wait(), "noted last")

        assert (bench.effects, len(bench.model.requests)) == (["first", "tool", "last", "last"], 3)
