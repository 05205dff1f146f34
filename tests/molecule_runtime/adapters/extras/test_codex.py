from molecule_runtime.conformance.suite import answered
from molecule_runtime.kernel import Reason
from molecule_runtime.scripted import Say, call
from tests.molecule_runtime.adapters.extras.cli_checks import CliChecks


class TestCodex(CliChecks):
    runtime = "codex"
    other_models, fallback_model = ("groq:scripted",), "openai:second"

    def shell(self, command):
        return call("exec_command", cmd=command)

    def test_a_model_that_works_through_scripts_still_calls_our_tools_one_by_one(self, bench):
        bench.spec.model = "openai:gpt-6-sol"
        (folder := bench.folder / "project").mkdir()
        bench.spec.runtime_config.working_directory = str(folder)
        patch = r"*** Begin Patch\n*** Add File: made.txt\n+made\n*** End Patch"
        bench.model.script = [
            Say(calls=[call("exec", input=f'await tools.apply_patch("{patch}"); text(6 * 7)')], thinking="A script."),
            Say(calls=[call("delegate_task", workspace="child", task="Count.")]),
            "Done.",
        ]
        job = bench.start("Make a file, and ask the child.")
        assert job.wait().reason is Reason.WAITING
        bench.answer("forty-two")

        answered(job.resume().wait(), "Done.")

        before, after = bench.model.requests[-2:]
        assert (folder / "made.txt").read_text() == "made\n"
        assert after.messages[-4] == before.messages[-2]
        assert ("42" in after.results[0], after.results[1]) == (True, "forty-two")
