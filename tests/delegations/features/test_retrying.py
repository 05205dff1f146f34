"""Retry goes on from the finished steps, with real workers and a scripted model."""

from pathlib import Path

import pytest
from django.db import transaction

from delegations import ledger
from delegations.features import approvals, retrying
from delegations.features.approvals import questions
from delegations.features.files import store
from delegations.ledger import status
from delegations.models import Approval, Delegation, Outcome
from molecule_runtime.scripted import Fault, Gate, Say, call
from tests.harness import wait_until
from tests.harness.agents import reaches, settled, submit, uses
from workspaces.setup import configuration

REFUND = '''
@tool(needs_approval=True)
def refund(name: str) -> str:
    """Pays."""
    note(name)
    return f"paid {name}"
'''


class Failing:
    """A script whose step `at` is refused until it is mended."""

    def __init__(self, *lines, at):
        self.lines, self.at = lines, at

    def __call__(self, asked):
        done = sum(message.role == "tool" for message in asked.messages)
        return Fault(422, "Refused.") if self.at is not None and done >= self.at else self.lines[done]


def failed(workspace, script, **terms):
    row = settled(submit(workspace, **terms))
    assert (row.status, "Refused." in row.error) == ("failed", True)
    script.at = None
    return row


def seen(model):
    return [message.text for message in model.requests[-1].messages]


def test_a_retry_repeats_no_step_and_bills_only_its_own(platform, make_agent, model, effects, api):
    script = Failing(uses("act", "a"), uses("act", "b"), Say("done", tokens=(7, 1)), at=2)
    old = failed(make_agent(script), script)
    asked_before = len(model.requests)

    shown = api.post(f"/delegations/{old.id}/retry", {"note": "The filter is off."}).json()
    new = settled(Delegation.objects.get(pk=shown["id"]))

    assert (new.result, new.retry_of, effects.names) == ("done", old, ["a", "b"])
    assert (len(model.requests) - asked_before, new.input_tokens) == (1, 7)
    assert seen(model)[-2] == "did b"
    assert seen(model)[-1].endswith("The filter is off.")
    assert api.post(f"/delegations/{old.id}/retry").json()["id"] == str(new.id)
    assert str(new.id) in api.post(f"/delegations/{old.id}/retry", {"from_step": 0}).json()["error"]


@pytest.mark.parametrize(("from_step", "again"), [(0, ["a", "b"]), (1, ["a", "b"]), (2, ["b"]), (3, ["b"]), (4, [])])
def test_from_step_keeps_that_many_steps_and_what_is_redone_has_a_new_key(
    platform, make_agent, effects, from_step, again
):
    script = Failing(uses("act", "a"), uses("act", "b"), "done", at=2)
    old = failed(make_agent(script), script)

    assert settled(retrying.retry(old.id, from_step=from_step)).result == "done"

    assert effects.names == ["a", "b", *again]
    assert len({effect["key"] for effect in effects.all}) == len(effects.all)


def test_a_step_that_was_never_made_is_refused_and_nothing_changes(platform, make_agent, api):
    script = Failing(uses("act", "a"), "done", at=1)
    old = failed(make_agent(script), script)
    for body, said in [({"from_step": 3}, "only 2 steps"), ({"from_step": -1}, "from_step")]:
        answer = api.post(f"/delegations/{old.id}/retry", body)
        assert (answer.status_code, said in answer.json()["error"]) == (400, True)
    assert not old.retries.exists()


def test_completed_work_starts_afresh(platform, make_agent, effects):
    old = settled(submit(make_agent([uses("act", "a"), "done"])))
    assert (settled(retrying.retry(old.id)).result, effects.names) == ("done", ["a", "a"])


@pytest.mark.parametrize(("tool", "runs", "told"), [("hold", 1, "unknown"), ("hold_again", 2, "held a")])
def test_a_call_cut_short_by_a_cancel_is_as_after_a_crash(platform, make_agent, model, effects, tool, runs, told):
    old = submit(make_agent([uses(tool, "a"), "done"]))
    effects.wait_for("a")
    ledger.cancel(old.id)
    effects.release("a")

    assert settled(retrying.retry(old.id)).result == "done"
    assert (len(effects.all), len({effect["key"] for effect in effects.all})) == (runs, 1)
    assert told in seen(model)[-1]


def test_work_that_reached_its_step_limit_gets_a_new_one(platform, make_agent, effects):
    workspace = make_agent([*(uses("act", n) for n in "abc"), "done"], runtime_config={"max_steps": 1})
    old = settled(submit(workspace))
    assert (old.outcome, effects.names) == ("killed", ["a", "b"])
    assert (settled(retrying.retry(old.id)).result, effects.names) == ("done", ["a", "b", "c"])


def test_a_refused_reply_is_asked_for_again(platform, make_agent, model, effects):
    workspace = make_agent([uses("act", "a"), Say("No.", refused=True)])
    old = settled(submit(workspace))
    assert old.status == "failed"
    model.scripts[workspace.name] = [uses("act", "a"), "done"]
    assert (settled(retrying.retry(old.id)).result, effects.names) == ("done", ["a"])


def test_the_conversation_shows_a_retried_message_once(platform, make_agent, model):
    script = Failing(uses("act", "a"), "done", at=1)
    workspace = make_agent(script)
    old = failed(workspace, script, task="first")
    settled(retrying.retry(old.id))

    settled(submit(workspace, "second", context_id=old.conversation))

    assert [text for text in seen(model) if text] == ["first", "did a", "done", "second"]


def test_the_artifacts_of_kept_steps_are_delivered_with_the_retry(platform, make_agent):
    tools = '''
        @tool
        def make(name: str) -> str:
            """Makes a file."""
            return current_call().add_artifact(name, "content").name
    '''
    script = Failing(uses("make", "a.txt"), uses("make", "b.txt"), "done", at=2)
    old = failed(make_agent(script, tools=tools), script)
    script.lines = (None, "done")
    new = settled(retrying.retry(old.id, from_step=2))
    assert [file.name for file in store.artifacts_of(new.id)] == ["a.txt"]


def test_finished_children_are_not_asked_again_and_cancelled_ones_go_on(platform, make_agent, effects):
    asks = Say(calls=[call("delegate_task", workspace=name, task="work") for name in ("quick", "slow")])
    lead = make_agent(lambda asked: " ".join(asked.results) if asked.results else asks, "lead")
    make_agent([uses("act", "q"), "one"], "quick", lead)
    make_agent([uses("act", "s"), Say("two", gate=(gate := Gate()))], "slow", lead)
    old = submit(lead)
    wait_until(lambda: gate.arrived and old.children.filter(status="completed").exists())
    ledger.cancel(old.id)
    gate.open()

    new = settled(retrying.retry(old.id))

    assert (new.result, sorted(effects.names)) == ("one two", ["q", "s"])
    assert [child.retry_of.parent for child in new.children.all()] == [old]


def test_a_child_that_outlived_its_parent_answers_to_the_retry(platform, make_agent, effects):
    asks = Say(calls=[call("delegate_task", workspace="slow", task="work")])
    lead = make_agent(lambda asked: asked.results[0] if asked.results else asks, "lead")
    make_agent([uses("hold", "s"), "two"], "slow", lead)
    old = reaches(submit(lead), "waiting")
    effects.wait_for("s")
    status.move(old.id, Outcome.TIMEOUT, "late")

    new = reaches(retrying.retry(old.id), "waiting")
    effects.release("s")

    assert (settled(new).result, effects.names, new.children.get().root_id) == ("two", ["s"], new.id)


def test_what_was_withdrawn_with_the_work_is_asked_again(platform, make_agent, effects):
    both = Say(calls=[call("refund", name="r"), call("request_input", question="Why?")])
    old = reaches(submit(make_agent([both, "done"], tools=REFUND)), "waiting")
    ledger.cancel(old.id)

    new = reaches(retrying.retry(old.id), "waiting")
    approvals.decide(new.approvals.pending().get().id, approved=True, decided_by="admin")
    questions.answer(new.id, "Because.")

    assert (settled(new).result, effects.names) == ("done", ["r"])

    once_more = reaches(retrying.retry(new.id, from_step=1), "waiting")
    assert (once_more.approvals.pending().count(), effects.names) == (1, ["r"])


def deploy(workspace, old, new):
    (script,) = type(workspace).objects.get(pk=workspace.id).agent_spec.skills[0].scripts
    Path(script.path).write_text(script.source.replace(old, new))
    configuration.reload(workspace.id)


@pytest.mark.parametrize("retried", [False, True], ids=["resumed", "retried"])
@pytest.mark.parametrize(
    ("change", "approved", "told"),
    [
        (("@tool(needs_approval=True)", "@tool"), False, "it was denied by admin"),
        (("@tool(needs_approval=True)", "@tool"), True, "paid r"),
        (("def refund", "def repay"), True, "There is no tool named refund"),
    ],
    ids=["denied", "approved", "tool gone"],
)
def test_a_decision_binds_whatever_is_deployed_since(platform, make_agent, effects, change, approved, told, retried):
    workspace = make_agent(lambda asked: asked.results[0] if asked.results else uses("refund", "r"), tools=REFUND)
    row = reaches(submit(workspace), "waiting")
    deploy(workspace, *change)
    with transaction.atomic():
        approvals.decide(Approval.objects.get().id, approved=approved, decided_by="admin")
        if retried:
            row = retrying.retry(ledger.cancel(row.id).id)

    assert told in settled(row).result
    assert (effects.names, Approval.objects.count()) == (["r"] if told == "paid r" else [], 1)


def test_going_back_before_a_denied_call_does_not_undo_the_denial(platform, make_agent, effects):
    workspace = make_agent(lambda asked: asked.results[0] if asked.results else uses("refund", "r"), tools=REFUND)
    old = reaches(submit(workspace), "waiting")
    approvals.decide(Approval.objects.get().id, approved=False, decided_by="admin")
    settled(old)
    deploy(workspace, "@tool(needs_approval=True)", "@tool")

    assert ("denied" in settled(retrying.retry(old.id, from_step=1)).result, effects.names) == (True, [])
