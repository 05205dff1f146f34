from contextlib import contextmanager, suppress
from datetime import timedelta

import psutil
import pytest
from django.db.models.functions import Now

from delegations.executors.watchdog import recovery
from delegations.models import PeriodicJob
from molecule.monitoring import health
from scheduler import schedules
from scheduler.models import Schedule
from scheduler.periodic import tick
from tests.harness import wait_until


@contextmanager
def frozen(server):
    top = psutil.Process(server.pid)
    top.suspend()
    processes = [top, *top.children(recursive=True)]
    try:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        yield
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


@pytest.fixture
def failing(transactional_db, stranger, settings):
    """Gives the failing parts, of a platform whose periodic jobs have just run."""
    settings.TICK_OVERDUE_S = 600
    recovery.recover()
    tick.tick()

    def failing():
        answer = stranger.get("/health")
        report = answer.json()
        assert answer.status_code == (503 if report["failing"] else 200)
        assert all(part in report["error"] for part in report["failing"])
        return report["failing"]

    wait_until(lambda: failing() == [])
    return failing


def test_health_fails_when_either_periodic_job_falls_silent(failing):
    for name in (recovery.JOB, tick.JOB):
        PeriodicJob.objects.filter(name=name).update(at=Now() - timedelta(hours=1))
        assert failing() == ["tick"]
        PeriodicJob.record(name)
        assert failing() == []


def test_health_names_a_server_that_is_down_or_frozen_and_recovers_with_it(failing, fleet, servers, monkeypatch):
    monkeypatch.setattr(health, "TIMEOUT_S", 0.7)
    outages = [
        ("broker", fleet.valkey_down()),
        ("broker", frozen(servers.valkey)),
        ("database", frozen(servers.postgres)),
    ]
    for part, outage in outages:
        with outage:
            wait_until(lambda part=part: failing() == [part])
        wait_until(lambda: failing() == [])


@pytest.mark.slow
def test_health_names_a_database_that_is_down_and_recovers_with_it(failing, fleet):
    with fleet.postgres_down():
        assert failing() == ["database"]
    wait_until(lambda: failing() == [])


@pytest.mark.slow
def test_a_frozen_beat_fails_health_and_its_schedules_show_as_overdue(platform, workspace):
    client = platform.client
    schedule = schedules.create(workspace.id, cron_expr="@yearly", prompt="work")
    wait_until(lambda: client.get("/health").status_code == 200)

    platform.beat.freeze()
    try:
        wait_until(lambda: client.get("/health").json()["failing"] == ["tick"], 15)
        Schedule.objects.update(next_run_at=Now() - timedelta(hours=7))
        [row] = client.get("/admin/schedules/health?overdue=true").json()
        assert (row["schedule_id"], row["status"], row["overdue"]) == (str(schedule.id), "stale", True)
    finally:
        platform.beat.thaw()

    wait_until(lambda: schedule.fires.filter(status="ok").exists())
    wait_until(lambda: client.get("/health").status_code == 200)
    assert client.get("/admin/schedules/health?overdue=true").json() == []
    assert workspace.events.filter(name="CRON_OVERDUE").count() == 1
