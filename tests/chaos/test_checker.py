"""The checker can fail."""

from datetime import timedelta

from django.utils import timezone

from delegations.turns.lease import Lease
from molecule_runtime.scripted import Gate
from scheduler import tick
from scheduler.models import Fire
from tests.agents import endings, settled, submit
from tests.chaos import checker
from tests.chaos.demand import Timetable
from tests.harness import wait_until
from workspaces import lifecycle
from workspaces.models import Workspace


def test_it_finds_repeated_steps_when_fencing_is_disabled(fleet, team):
    team.fault_rate = team.refusal_rate = 0
    team.gate = Gate()
    clerk = lifecycle.update(team.clerks[0].id, runtime_config={})  # or the critic would end the frozen turn
    fleet.env["MOLECULE_WARM_RUNTIMES"] = "builtin"
    sleeper = fleet.worker(DJANGO_SETTINGS_MODULE="tests.chaos.unfenced")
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


def test_it_finds_lost_work_a_crowded_workspace_and_a_missing_fire(team):
    crowded = team.echoes[1]
    for task in ("a", "b"):
        submit(crowded, task)
        Lease.claim(crowded.id, "worker")
    assert list(checker.concurrency_was_kept(team)) == []
    Workspace.objects.filter(pk=crowded.pk).update(max_concurrent_tasks=1)
    assert list(checker.concurrency_was_kept(team)) == ["by its events, echo1 ran 2 at once, and its limit is 1"]

    lost = "\n".join(checker.nothing_is_lost({"c": {"an id"}}))
    assert "is in_progress" in lost
    assert "c was accepted as {'an id'}, and the ledger has set()" in lost

    timetable = Timetable(1, team.echoes, count=1)
    timetable.until = timezone.now() - timedelta(seconds=5)
    tick.tick()
    assert list(checker.each_due_time_fired_once(timetable)) == []
    Fire.objects.earliest("due_at").delete()
    assert len(list(checker.each_due_time_fired_once(timetable))) == 2
