from molecule_runtime.conformance.suite import answered
from molecule_runtime.scripted import Say, call
from tests.molecule_runtime.adapters.extras.cli_checks import CliChecks


class TestClaudeCode(CliChecks):
    runtime = "claude-code"
    model = "anthropic:claude-opus-5-5"  # a name that it knows, for which it sends all that it would in earnest
    test_it_calls_the_other_providers_that_it_can = None  # it speaks only messages

    def shell(self, command):
        return call("Bash", command=command)

    def test_a_model_call_made_by_its_own_tool_is_counted_but_is_no_step(self, bench):
        search = Say(calls=[call("WebSearch", query="durable agents")], tokens=(100, 1))
        bench.model.script = lambda asked: (
            Say("Found a page.", tokens=(20, 1))
            if "Bash" not in asked.tools
            else (Say("Done.", tokens=(3, 1)) if asked.step else search)
        )
        job = bench.start("Search.")

        ending = answered(job.wait(), "Done.")

        assert ending.usage.input_tokens == 123
        assert [entry.kind for entry in job.entries if entry.kind != "state"] == ["reply", "started", "result", "reply"]
        assert "Found a page." in job.results[0].content
