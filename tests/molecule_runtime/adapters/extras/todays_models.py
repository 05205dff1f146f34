"""What every runtime that calls a model must do with providers, fallback models and replies that are not whole."""

from molecule_runtime.conformance import answered, shown
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.scripted import Fault, Say, call
from tests.molecule_runtime.adapters.extras.native_wires import serve_them
from tests.molecule_runtime.models.raw import refusing

NOTING = [Say(calls=[call("note", text="one")], thinking="Hmm."), "Noted."]
GEMINI, BEDROCK = "google:gemini-3-flash-preview", "bedrock:us.anthropic.claude-sonnet-4-6"


def makers(job):
    return [entry.model for entry in job.entries if isinstance(entry, Reply)]


class TodaysModels:
    other_models = ("groq:scripted", "openai:gpt-6-luna", "mistral:scripted", GEMINI, BEDROCK)
    fallback_model = "anthropic:second"

    def test_it_calls_the_other_providers_that_it_can(self, bench):
        bench.model.script = NOTING
        bench.secrets |= serve_them(bench.model) | {"GROQ_API_KEY": bench.model.key, "GROQ_BASE_URL": bench.model.url}
        for bench.spec.model in self.other_models:
            answered((job := bench.start("Take a note.")).wait(), "Noted.")
            assert set(makers(job)) == {bench.spec.model}
        assert (len(bench.effects), bench.model.refusals) == (len(self.other_models), [])

    def test_a_fallback_model_goes_on_from_the_finished_steps(self, bench):
        first = bench.spec.model
        bench.spec.runtime_config.fallback_models = [self.fallback_model]
        bench.model.script = [NOTING[0], Fault(429, "No credit.", code="insufficient_quota")]
        bench.model.scripts["second"] = NOTING

        answered((job := bench.start("Take a note.")).wait(), "Noted.")
        assert (bench.effects, makers(job)) == (["one"], [first, self.fallback_model])

    def test_a_broken_reply_is_asked_for_again(self, bench):
        replies = iter([Say("The total is", stop="error"), "It is 3."])
        bench.model.script = lambda asked: next(replies)

        answered(bench.start("Add up.").wait(), "It is 3.")

    def test_an_answer_that_stays_cut_off_is_no_success(self, bench):
        bench.model.script = [Say("The total is", cut_off=True)]

        ending = bench.start("Add up.").wait()

        assert (ending.reason, "cut off" in ending.detail) == (Reason.ERROR, True)

    def test_a_message_that_is_refused_does_not_fail_the_next(self, bench):
        bench.model.script = ["Hello."]
        refusing(bench.model, lambda request: "FLAGGED" in request)
        flagged = bench.start("FLAGGED")
        assert flagged.wait().reason is Reason.ERROR

        answered(bench.start("Hi.", after=flagged).wait(), "Hello.")

    def test_a_refusal_after_a_tool_call_does_not_hide_that_call(self, bench):
        bench.model.script = [NOTING[0], Fault(400)]
        first = bench.start("Take a note.")
        assert first.wait().reason is Reason.ERROR
        bench.model.script = ["Hello."]

        answered(bench.start("Hi.", after=first).wait(), "Hello.")
        assert "noted one" in shown(bench.model.requests[-1])

    def test_an_overflow_of_earlier_messages_is_summarised(self, bench):
        bench.model.script = lambda asked: "SUMMARY" if asked.system.startswith("Summarise") else "Hello."
        first = bench.start("EARLY " * 500)
        answered(first.wait(), "Hello.")
        too_long = {"error": {"message": "It exceeds the context length."}}
        refusing(bench.model, lambda request: "EARLY" in request and "Summarise" not in request, body=too_long)

        second = bench.start("Hi.", after=first)
        answered(second.wait(), "Hello.")

        answered(bench.start("And again.", after=second).wait(), "Hello.")
        assert [shown(bench.model.requests[-1]).count(text) for text in ("SUMMARY", "Hi.")] == [1, 1]
