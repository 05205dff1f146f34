"""What the Python frameworks must do beyond the conformance suite."""

from pathlib import Path

from molecule_runtime.conformance import Conformance, OnBench, answered, shown
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.transcript import Reply, open_calls
from molecule_runtime.scripted import Fault, Gate, Say, call
from molecule_runtime.spec import Script, Skill
from tests.molecule_runtime.adapters.extras.todays_models import TodaysModels

AGENTS = Path(__file__).with_name("agents")
MORE_TOOLS = '''
from molecule_runtime import tool

@tool(needs_approval=True)
def pay__Out(amount: int, currency: str = "EUR") -> str:
    """Pay."""
    return f"paid {amount} {currency}"

@tool
def page(number: int) -> str:
    """Read a page."""
    return f"{number} " + "x" * 1000
'''


def add_tools(bench):
    bench.spec.skills.append(Skill(id="more", name="more", scripts=[Script(path="more.py", source=MORE_TOOLS)]))


def enter(bench, entrypoint):
    bench.spec.config_path, bench.spec.runtime_config.entrypoint = str(AGENTS), entrypoint


class StandardAgent(Conformance, TodaysModels):
    def test_anthropic_models_resume_too(self, bench):
        bench.spec.model = "anthropic:scripted"
        self.take_notes(bench, "one", "two", gate=(gate := Gate()))
        job = bench.start("Take two notes.")
        job.until(lambda: gate.arrived)
        job.kill()
        gate.open()

        assert answered(job.resume().wait(), "All noted.").usage.input_tokens == 300
        assert bench.effects == ["one", "two"]
        assert {entry.model for entry in job.entries if isinstance(entry, Reply)} == {"anthropic:scripted"}

    def test_a_call_waits_for_approval_while_its_sibling_finishes(self, bench):
        add_tools(bench)

        def script(asked):
            [pay] = [tool["function"] for tool in asked.body["tools"] if tool["function"]["name"].startswith("pay")]
            assert pay["parameters"]["required"] == ["amount"]
            return " ".join(asked.results) or Say(calls=[call(pay["name"], amount=5), call("note", text="one")])

        bench.model.script = script
        job = bench.start("Pay.")
        assert job.wait().reason is Reason.WAITING
        bench.denial = ""

        answered(job.resume().wait(), "paid 5 EUR noted one")
        assert bench.effects == ["one"]
        assert len(bench.model.requests) == 2

    def test_a_whole_fan_out_starts_before_the_turn_waits(self, bench):
        bench.model.script = [Say(calls=[call("delegate_task", workspace="c", task=str(n)) for n in range(20)])]

        assert bench.start("Spread it.").wait().reason is Reason.WAITING
        assert len(bench.delegated) == 20

    def test_an_empty_reply_is_no_answer(self, bench):
        bench.model.script = [""]

        assert bench.start("Hello.").wait().reason is Reason.ERROR

    def test_bad_calls_are_reported_to_the_model(self, bench):
        bench.model.script = [Say(calls=[call("nothing"), call("note", wrong=1)]), "Sorry."]
        job = bench.start("Try.")

        answered(job.wait(), "Sorry.")
        assert "arguments are not valid" in shown(bench.model.requests[-1])
        assert open_calls(job.entries) == []

    def test_a_follow_up_to_a_cancelled_turn_has_a_result_for_every_call(self, bench):
        self.take_notes(bench, "one")
        bench.hold("one")
        first = bench.start("Take a note.")
        first.until(lambda: bench.effects)
        first.stop(Reason.CANCELLED)
        assert first.wait().reason is Reason.CANCELLED

        answered(bench.start("Did it work?", after=first).wait(), "All noted.")
        assert "unknown" in shown(bench.model.requests[-1])

    def test_turns_that_share_a_process_keep_their_own_steps(self, bench):
        bench.one_runner, gate = True, Gate()
        bench.model.script = lambda asked: (
            " ".join(asked.results)
            or Say(calls=[call("note", text="red" if "#red" in asked.task else "blue")], gate=gate)
        )
        red = bench.start("#red")
        red.until(lambda: gate.arrived)
        blue = bench.start("#blue")
        blue.until(lambda: gate.arrived == 2)
        assert red.runner is blue.runner
        gate.open()

        answered(red.wait(), "noted red")
        answered(blue.wait(), "noted blue")
        assert [[result.content for result in job.results] for job in (red, blue)] == [["noted red"], ["noted blue"]]

    def test_the_critic_nudges_and_then_kills_a_loop(self, bench):
        bench.model.script = lambda asked: Say(calls=[call("note", text=str(asked.step % 2))])

        assert bench.start("Go round.").wait().reason is Reason.KILLED
        assert any("You keep calling note" in shown(asked) for asked in bench.model.requests)

    def test_storage_grows_linearly(self, bench):
        add_tools(bench)
        bench.spec.runtime_config.max_steps = 100
        sizes = []
        for pages in (15, 30):
            bench.model.script = [*(Say(calls=[call("page", number=n)]) for n in range(pages)), "Read."]
            job = bench.start("Read.")
            answered(job.wait(), "Read.")
            sizes.append(len(job.stored))
        assert sizes[1] < sizes[0] * 2.1

    def test_work_outlasts_an_outage_of_the_model(self, bench):
        bench.model.script = [Say(calls=[call("note", text="one")]), Fault(503, retry_after=0.01)]
        job = bench.start("Take a note.")
        assert job.wait().reason is Reason.UNAVAILABLE
        bench.model.script = ["Not again.", "Back."]

        answered(job.resume().wait(), "Back.")
        assert bench.effects == ["one"]

    def test_a_403_for_what_a_tool_returned_is_a_fault_of_the_work(self, bench):
        flagged, noting = Fault(403, "Flagged."), Say(calls=[call("note", text="one")])
        bench.model.script = lambda asked: flagged if asked.results else noting

        ending = bench.start("Take a note.").wait()
        assert (ending.reason, "Flagged." in ending.detail) == (Reason.ERROR, True)

    def test_a_refused_key_keeps_the_work_and_names_the_cause(self, bench):
        bench.model.script = [Fault(401)]

        ending = bench.start("Hello.").wait()
        assert ending.reason is Reason.MENDABLE
        assert "OPENAI_API_KEY" in ending.detail


class OwnAgent(OnBench):
    """`own` is a ready-made object, with a model and a `note` tool of its own."""

    config_path = AGENTS
    test_a_turn_killed_after_a_tool_resumes = (
        Conformance.test_a_turn_killed_after_a_tool_resumes_without_running_it_again
    )
    test_a_tool_cut_short_is_unknown = Conformance.test_a_tool_cut_short_by_a_kill_is_reported_as_unknown
    test_a_forced_checkpoint = Conformance.test_a_forced_checkpoint_lets_the_tool_finish_and_resumes_after_it

    def test_one_conversation_does_not_leak_into_the_next(self, bench):
        bench.one_runner, bench.model.script = True, ["Yes."]
        for task in ("Remember the parrot.", "Hello.", "Hello again."):
            answered(bench.start(task).wait(), "Yes.")
        assert ["parrot" in shown(asked) for asked in bench.model.requests] == [True, False, False]


def check_two_members_resume(bench, answer):
    """A researcher and a writer each take a note, and the kill comes after the writer's."""
    gate = Gate()
    bench.model.scripts = {
        "researcher": [Say(calls=[call("note", text="facts")]), "Cats purr."],
        "writer": [Say(calls=[call("note", text="draft")]), Say(answer, gate=gate)],
    }
    job = bench.start("cats")
    job.until(lambda: gate.arrived)
    job.kill()
    gate.open()

    answered(job.resume().wait(), "An essay.")
    assert bench.effects == ["facts", "draft"]
    assert [asked.model for asked in bench.model.requests] == ["researcher"] * 2 + ["writer"] * 3
    assert "cats" in shown(bench.model.requests[0])
    assert "Cats purr." in shown(bench.model.requests[-1])


def check_a_sub_agent_waits_for_a_child(bench, handing_over):
    helper = [Say(calls=[call("note", text="one")]), Say(calls=[call("delegate_task", workspace="c", task="t")]), "42"]
    boss = [Say(calls=[handing_over]), "The helper says 42."]
    bench.model.script = lambda asked: (helper if "#help" in asked.task else boss)[asked.step]
    bench.model.scripts["boss"] = boss
    job = bench.start("Get help.")
    assert job.wait().reason is Reason.WAITING
    bench.answer("forty-two")

    answered(job.resume().wait(), "The helper says 42.")
    assert bench.effects == ["one"]
    assert len(bench.model.requests) == 5
    assert "forty-two" in shown(bench.model.requests[-2])
    assert [result.status for result in job.results] == ["ok"] * 3


def check_a_sub_agent_outlasts_an_outage(bench, handing_over):
    helper = [Say(calls=[call("note", text="one")]), Fault(503, retry_after=0.01)]
    boss = [Say(calls=[handing_over]), "The helper says 42."]
    bench.model.script = lambda asked: (helper if "#help" in asked.task else boss)[asked.step]
    bench.model.scripts["boss"] = boss
    job = bench.start("Get help.")
    assert job.wait().reason is Reason.UNAVAILABLE
    helper[1] = "42"

    answered(job.resume().wait(), "The helper says 42.")
    assert bench.effects == ["one"]
    assert [result.content.split()[-1] for result in job.results] == ["one", "42"]


SUB_AGENT_CHECKS = [check_a_sub_agent_waits_for_a_child, check_a_sub_agent_outlasts_an_outage]
