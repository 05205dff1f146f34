"""Redis and Postgres that lose their data or go away."""

import signal
from datetime import timedelta

import pytest
from django.utils import timezone

from delegations.ledger import wakeups
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.models import PeriodicJob, Turn, Worker
from molecule_runtime.kernel.ending import Ending, Reason
from tests.harness import wait_until
from tests.harness.agents import endings, settled, submit, uses


@pytest.mark.slow
def test_queued_work_survives_a_flush_and_restarts_of_redis(fleet, make_workspace):
    def twenty():
        return [submit(make_workspace()) for _ in range(20)]

    flushed = twenty()
    fleet.flush_valkey()
    fleet.beat(), fleet.control()
    worker = fleet.worker()
    assert [endings(settled(row, 60)) for row in flushed] == [["ok"]] * 20

    with fleet.valkey_down():
        unannounced = twenty()
    fleet.restart_valkey(), fleet.restart_valkey()
    assert [endings(settled(row, 60)) for row in unannounced] == [["ok"]] * 20
    assert worker.running


@pytest.mark.slow
def test_a_silent_redis_is_not_waited_for_by_every_submit(fleet, make_workspace, caplog, monkeypatch):
    monkeypatch.setattr(wakeups, "_skip_redis_until", 0.0)
    workspaces = [make_workspace() for _ in range(5)]
    fleet.servers.valkey.send(signal.SIGSTOP)
    try:
        rows = [submit(workspace) for workspace in workspaces]
    finally:
        fleet.servers.valkey.send(signal.SIGCONT)
    assert caplog.text.count("Redis took no wake-up") == 1

    fleet.beat(), fleet.control(), fleet.worker()
    assert [endings(settled(row, 60)) for row in rows] == [["ok"]] * 5


@pytest.mark.slow
def test_a_retry_runs_once_and_not_early_though_workers_restart_and_redis_is_emptied(fleet, workspace):
    delegation = submit(workspace)
    Lease.claim(workspace.id, "earlier")
    end_turn(delegation.id, 1, Ending(reason=Reason.UNAVAILABLE, retry_after=12))
    fleet.beat(), fleet.control()
    fleet.worker().wait_ready().kill()
    fleet.flush_valkey()
    fleet.worker()

    assert endings(settled(delegation, 60)) == ["unavailable", "ok"]
    first, second = delegation.turn_set.order_by("number")
    assert second.started_at - first.ended_at > timedelta(seconds=11.9)


@pytest.mark.slow
def test_a_turn_rides_out_a_postgres_crash_that_outlasts_its_lease(fleet, make_agent, effects, model):
    fleet.beat(), fleet.control(), fleet.worker()
    workspace = make_agent([uses("act", "1"), uses("hold", "2"), uses("act", "3"), "done"])
    running, queued = submit(workspace), submit(workspace)
    effects.wait_for("2")
    wait_until(PeriodicJob.objects.filter(name="recovery").exists)
    lease_until = Turn.objects.get().lease_until

    with fleet.postgres_down(crash=True):
        effects.release("2")
        wait_until(lambda: timezone.now() > lease_until + timedelta(seconds=5))

    assert [endings(settled(row, 60)) for row in (running, queued)] == [["ok"], ["ok"]]
    assert effects.names == ["1", "2", "3"] * 2
    assert len(model.requests) == 8
    PeriodicJob.objects.all().delete()
    wait_until(lambda: PeriodicJob.objects.filter(name="recovery").exists() and Worker.objects.live().exists())
