"""Workers that die, freeze, fill up and shut down."""

from datetime import timedelta

import pytest
from django.utils import timezone

from delegations.ledger import wakeups
from delegations.models import Entry, PeriodicJob, Turn, Worker
from tests.harness import alive, wait_until
from tests.harness.agents import endings, settled, submit, uses
from workspaces.models import Event

FOUR_STEPS = [uses("act", "1"), uses("act", "2"), uses("hold_again", "3"), uses("act", "4"), "done"]


def start(fleet, workers, concurrency=2):
    """Beat, the control worker, and turn workers by the name that their turns carry."""
    fleet.beat(), fleet.control()
    handles = {fleet.worker(concurrency).pid: fleet.handles[-1] for _ in range(workers)}
    wait_until(lambda: Worker.objects.count() == workers and PeriodicJob.objects.filter(name="recovery").exists(), 90)
    return {name: handles[int(name.rsplit(":")[-1])] for name in Worker.objects.values_list("name", flat=True)}


def test_another_worker_resumes_a_killed_workers_turn_within_15_seconds(fleet, make_agent, effects, model):
    workers = start(fleet, 2)
    delegation = submit(make_agent(FOUR_STEPS))
    runner = effects.wait_for("3")["pid"]
    victim = workers[Turn.objects.get().worker]
    descendants = victim.descendants()

    killed_at = timezone.now()
    victim.kill()
    wait_until(lambda: not any(map(alive, [runner, *descendants])))
    effects.release("3")

    assert settled(delegation).result == "done"
    assert effects.names == ["1", "2", "3", "3", "4"]
    assert [asked.step for asked in model.requests] == [0, 1, 2, 3, 4]
    assert endings(delegation) == ["lease_lost", "ok"]
    assert delegation.turn_set.get(number=2).started_at - killed_at < timedelta(seconds=15)


@pytest.mark.slow
def test_a_worker_frozen_past_its_lease_changes_nothing_when_it_thaws(fleet, make_agent, effects):
    fleet.env["MOLECULE_LEASE_S"] = 3
    workers = start(fleet, 2)
    delegation = submit(make_agent(FOUR_STEPS))
    runner = effects.wait_for("3")["pid"]
    sleeper = workers[Turn.objects.get().worker]
    sleeper.freeze()
    effects.release("3")  # its runner now has a result that it is eager to store
    assert settled(delegation).result == "done"

    def everything():
        return [list(model.objects.order_by("pk").values()) for model in (type(delegation), Turn, Entry, Event)]

    before = everything()
    sleeper.thaw()
    wait_until(lambda: not alive(runner) and "ended: lease_lost" in sleeper.log)
    assert everything() == before
    assert effects.names == ["1", "2", "3", "3", "4"]


@pytest.mark.slow
def test_a_slow_turn_keeps_its_lease_and_spare_messages_do_nothing(fleet, make_agent, effects):
    fleet.env["MOLECULE_LEASE_S"] = 2
    start(fleet, 2)
    workspace = make_agent([uses("hold_again", "slow"), "done"], max_concurrent_tasks=2)
    delegation = submit(workspace)
    effects.wait_for("slow")
    for _ in range(2):
        wakeups.publish(workspace.id, "builtin")
    held_at = timezone.now()
    wait_until(lambda: Turn.objects.get().lease_until > held_at + timedelta(seconds=8))
    effects.release("slow")

    assert endings(settled(delegation)) == ["ok"]
    assert effects.names == ["slow"]


@pytest.mark.slow
def test_sigterm_lets_a_turn_that_is_nearly_done_finish_and_hands_a_long_one_on(fleet, make_agent, effects):
    fleet.env["MOLECULE_LEASE_S"] = 600  # no lapse can help, and there is no beat
    leaving = fleet.worker()
    grace = {"stop_grace_seconds": 3}
    long = submit(make_agent([uses("act", "1"), uses("hold_again", "long"), "done"], runtime_config=grace))
    effects.wait_for("long")
    waits = f"touch {effects.folder}/began; until [ -e {effects.folder}/short ]; do sleep 0.05; done; echo done"
    short = submit(make_agent([], runtime="command", runtime_config={"command": "sh", "args": ["-c", waits], **grace}))
    wait_until((effects.folder / "began").exists)
    fleet.worker().wait_ready()
    descendants = leaving.descendants()

    leaving.terminate()
    wait_until(lambda: "Warm shutdown" in leaving.log)
    effects.release("short")
    assert leaving.wait() == 0
    wait_until(lambda: not any(map(alive, descendants)))
    effects.wait_for("long", 2)
    long.refresh_from_db()
    assert long.fruitless_turns == 0
    effects.release("long")

    assert endings(settled(short)) == ["ok"]
    assert endings(settled(long)) == ["shutdown", "ok"]
    assert effects.names == ["1", "long", "long"]
    assert Worker.objects.count() == 1


@pytest.mark.slow
def test_a_full_worker_reserves_nothing_and_the_watchdog_runs_when_every_slot_is_full(fleet, make_workspace):
    start(fleet, 2, concurrency=1)
    endless = {"runtime": "command", "runtime_config": {"command": "sleep", "args": ["600"]}}
    submit(make_workspace(**endless))
    wait_until(Turn.objects.open().exists)
    assert [settled(row).result for row in [submit(make_workspace(), "quick") for _ in range(5)]] == ["quick"] * 5

    submit(make_workspace(**endless))
    wait_until(lambda: Turn.objects.open().count() == 2)
    PeriodicJob.objects.all().delete()
    wait_until(PeriodicJob.objects.filter(name="recovery").exists)


@pytest.mark.slow
def test_a_workspace_with_a_backlog_does_not_keep_a_slot_from_another(fleet, make_workspace):
    slow = make_workspace(runtime="command", runtime_config={"command": "sleep", "args": ["0.1"]})
    backlog = [submit(slow) for _ in range(200)]
    fleet.worker(1)
    settled(backlog[0])

    assert settled(submit(make_workspace())).status == "completed"
    assert not backlog[-1].turn_set.exists()
