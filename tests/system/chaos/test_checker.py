"""The checker can fail."""

import json
import os
from datetime import timedelta

import pytest
from django.utils import timezone

from delegations.ledger import status
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.models import Outcome, Status
from molecule_runtime.kernel.ending import Ending, Reason
from molecule_runtime.kernel.transcript import Call, Head, Input, Nudge, Reply, Result
from molecule_runtime.models.healing import omissions
from molecule_runtime.models.request.conversation import Conversation
from molecule_runtime.scripted import Fault, Gate, call
from molecule_runtime.scripted.asked import Asked, Message
from scheduler.models import Fire
from scheduler.periodic import tick
from tests.harness import wait_until
from tests.harness.agents import endings, settled, submit
from tests.system.chaos import checker
from tests.system.chaos.demand import Timetable
from tests.system.chaos.team import REFUSAL, Job
from workspaces.models import Workspace
from workspaces.setup import lifecycle


def test_it_finds_repeated_steps_when_fencing_is_disabled(fleet, team):
    team.fault_rate = team.refusal_rate = 0
    team.gate = Gate()
    clerk = lifecycle.update(team.clerks[0].id, runtime_config={})  # or the critic would end the frozen turn
    fleet.env["MOLECULE_WARM_RUNTIMES"] = "builtin"
    fleet.env["PYTHONPATH"] += f"{os.pathsep}{team.packages}"
    sleeper = fleet.worker(DJANGO_SETTINGS_MODULE="tests.system.chaos.unfenced")
    fleet.beat(), fleet.control()
    delegation = submit(clerk, "job")
    wait_until(lambda: team.gate.arrived, 90)
    sleeper.freeze()
    team.gate.open()
    fleet.worker()
    assert settled(delegation, 90).result == "done job"
    assert endings(delegation)[0] == "lease_lost"
    assert [*checker.no_finished_step_ran_twice(team), *checker.no_charge_ran_twice(team)] == []

    sleeper.thaw()
    wait_until(lambda: [answered.step for answered in team.answered].count(3) == 2, 60)

    repeated = list(checker.no_finished_step_ran_twice(team))
    assert "model call 2 of job ran 2 times, in 1 turns that found it unfinished" in repeated
    assert "tool call 1 of job ran 2 times, in 1 turns that found it unfinished" in repeated
    assert "the model was shown two histories of job" in repeated
    assert "charge 1 of job ran 2 times" in checker.no_charge_ran_twice(team)


def test_it_finds_a_step_that_lacked_the_files_of_the_one_before(team):
    submit(team.clerks[0], "job")
    lease = Lease.claim(team.clerks[0].id, "worker")
    for position, (run, found) in enumerate({"a": [], "b": ["a"], "c": ["a"]}.items(), 1):
        lease.save(Result(id=run, name="charge", content=run), Head(entries=position))
        with (team.effects.folder / "log").open("a") as log:
            print(json.dumps({"name": "charge", "run": run, "found": found}), file=log)

    assert list(checker.files_followed_their_steps(team)) == [
        "a call of job found the lines ['a'], after the calls ['a', 'b']"
    ]


def test_it_finds_lost_work_a_crowded_workspace_and_a_missing_fire(team):
    crowded = team.echoes[1]
    for task in ("a", "b"):
        submit(crowded, task)
        Lease.claim(crowded.id, "worker")
    assert list(checker.concurrency_was_kept(team)) == []
    Workspace.objects.filter(pk=crowded.pk).update(max_concurrent_tasks=1)
    assert list(checker.concurrency_was_kept(team)) == ["by its events, echo1 ran 2 at once, and its limit is 1"]

    lost = "\n".join(checker.nothing_is_lost([Job(crowded, ["c", "d"])], {"c": {"an id"}}))
    assert "still holds a slot" in lost
    assert "d was never accepted" in lost
    assert "c was accepted as {'an id'}, and the ledger has set()" in lost

    timetable = Timetable(1, team.echoes, count=1)
    timetable.until = timezone.now() - timedelta(seconds=5)
    tick.tick()
    assert list(checker.each_due_time_fired_once(timetable)) == []
    Fire.objects.earliest("due_at").delete()
    assert len(list(checker.each_due_time_fired_once(timetable))) == 2


@pytest.mark.parametrize(
    ("refused", "to", "text", "right"),
    [
        (False, Outcome.OK, "done job", True),
        (False, Outcome.OK, "done another job", False),
        (False, Outcome.ERROR, "The key was refused.", False),
        (False, Outcome.ERROR, REFUSAL, False),
        (False, Outcome.CANCELLED, "cancelled", False),
        (False, Status.STUCK, "The provider is down.", False),
        (False, Status.QUEUED, "The provider is down.", False),
        (True, Outcome.ERROR, REFUSAL, True),
        (True, Outcome.ERROR, "The key was refused.", False),
        (True, Outcome.OK, "done job", False),
    ],
)
def test_it_finds_work_that_did_not_end_as_scripted(team, refused, to, text, right):
    team.refusal_rate = int(refused)
    delegation = submit(team.clerks[0], "job")
    Lease.claim(team.clerks[0].id, "worker")
    status.move_all([status.Move(delegation.id, to, text, [Status.IN_PROGRESS], text, 1)])

    assert len(list(checker.all_ended_as_scripted(team))) == (0 if right else 1)
    assert list(checker.none_is_stuck()) == ([f"job is stuck: {text}"] if to is Status.STUCK else [])


def test_a_parent_that_did_not_wait_for_a_child_gets_a_wrong_answer(team):
    team.fault_rate = team.refusal_rate = 0

    def answer(*results):
        asking = [Message("user", "job"), Message("assistant", calls=[call("delegate_task")])]
        return ask(team, "lead0", *asking, *(Message("tool", result) for result in results)).text

    assert answer("done job/0", "done job/1") == "done job"
    assert answer("done job/0", "It is stuck.").startswith("no answer from job/1")


def test_a_refused_task_stays_refused_when_its_request_holds_a_nudge(team):
    team.fault_rate, team.refusal_rate = 0, 1
    charge = Call(id="1", name="charge")
    steps = [Reply(calls=[charge]), Result(id="1", name="charge", content="paid"), Nudge(text="Take smaller steps.")]
    *_, padding, nudge = omissions.alternating(Conversation([Input(text="job"), *steps]).messages)

    asked = [Message("user", "job"), Message("assistant", calls=[charge]), Message("tool", "paid")]
    reply = ask(team, "clerk0", *asked, Message("assistant", padding.reply.text), Message("user", nudge.text))

    assert reply == Fault(400, REFUSAL)


def test_it_finds_a_message_that_began_before_the_last_had_ended(team):
    echo = team.echoes[1]

    def begin(task):
        delegation = submit(echo, task)  # with no `context_id`, so that the ledger keeps no order
        Lease.claim(echo.id, "worker")
        return delegation

    end_turn(begin("first").id, 1, Ending(reason=Reason.OK))
    second, third = begin("second"), begin("third")
    for delegation in (second, third):
        end_turn(delegation.id, 1, Ending(reason=Reason.OK))

    jobs = [Job(echo, ["first", "second", "third"], "chat")]
    assert list(checker.conversations_kept_their_order(jobs, team)) == ["third began before second had ended"]


def test_it_finds_a_message_that_the_model_saw_out_of_order(team):
    team.fault_rate = team.refusal_rate = 0
    jobs = [Job(team.clerks[0], ["first", "second", "third"], "chat")]

    def findings(*said):
        exchanges = [message for task in said for message in (Message("user", task), Message("assistant", "done"))]
        team.answered.clear()
        ask(team, "clerk0", *exchanges[:-1])
        return list(checker.conversations_kept_their_order(jobs, team))

    assert findings("first", "second", "third") == []
    assert findings("second", "first", "third") == ["the model was shown third after ['second', 'first']"]
    assert findings("first", "Take smaller steps.", "second") == []
    assert findings("second") == ["the model was shown second after []"]


def ask(team, agent, *messages):
    return team.reply(Asked("openai", agent, "", list(messages), [], {}))
