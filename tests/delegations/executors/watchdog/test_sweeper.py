import json
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from django.core.management import call_command
from django.db import connection, transaction
from django.db.models.functions import Now

from delegations.executors.watchdog import sweeper
from delegations.ledger import signals, status
from delegations.models import Delegation, Outcome, PeriodicJob
from molecule.settings import environment
from molecule_runtime.scripted import Say, call
from tests.harness import alive, wait_until
from tests.harness.agents import endings, reaches, submit
from workspaces.models import Event, Workspace

NOTHING = {"deadline_failures": 0, "stuck_marked": 0, "errors": 0}


@pytest.fixture
def row(workspace):
    def row(status, *, late=False, silent_for=None):
        delegation = submit(workspace)
        Delegation.objects.filter(pk=delegation.id).update(
            status=status,
            deadline=Now() + timedelta(hours=-1 if late else 1),
            last_heartbeat=silent_for and Now() - timedelta(seconds=silent_for),
        )
        return delegation

    return row


def state(delegation):
    return Delegation.objects.values_list("status", "error").get(pk=delegation.id)


def on_another_connection(work):
    def and_close():
        try:
            return work()
        finally:
            connection.close()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(and_close).result(20)


@pytest.mark.parametrize("status", ["queued", "dispatched", "in_progress", "waiting"])
def test_a_row_past_its_deadline_fails(row, status):
    late = row(status, late=True)
    assert sweeper.sweep() == NOTHING | {"deadline_failures": 1}
    assert state(late) == ("failed", "deadline exceeded by sweeper")
    assert reaches(late, "failed").outcome == "timeout"


def test_a_row_that_is_both_late_and_silent_is_failed_and_not_stuck(row):
    both = row("in_progress", late=True, silent_for=3600)
    assert sweeper.sweep() == NOTHING | {"deadline_failures": 1}
    assert state(both)[0] == "failed"


@pytest.mark.parametrize("status", ["dispatched", "in_progress"])
def test_a_row_that_has_fallen_silent_is_stuck(row, status):
    silent, recent = row(status, silent_for=3900), row(status, silent_for=500)
    assert sweeper.sweep() == NOTHING | {"stuck_marked": 1}
    assert state(silent)[0] == "stuck"
    assert state(silent)[1].startswith("no heartbeat for 1h5m")
    assert state(recent)[0] == status


def test_a_row_that_never_sent_a_heartbeat_is_left_to_its_deadline(row):
    Delegation.objects.filter(pk=row("dispatched").id).update(created_at=Now() - timedelta(hours=5))
    assert sweeper.sweep() == NOTHING


@pytest.mark.parametrize("status", ["queued", "waiting"])
def test_a_row_that_rightly_waits_is_never_stuck_for_silence(row, status):
    row(status, silent_for=3600)
    assert sweeper.sweep() == NOTHING


def test_sweeping_again_changes_nothing(row):
    row("queued", late=True), row("in_progress", silent_for=3600), row("stuck", late=True)
    sweeper.sweep()
    before = Event.objects.count(), list(Delegation.objects.order_by("id").values())
    assert sweeper.sweep() == NOTHING
    assert (Event.objects.count(), list(Delegation.objects.order_by("id").values())) == before


@pytest.mark.parametrize("trouble", [{"late": True}, {"silent_for": 3600}], ids=["late", "silent"])
class TestARowThatFinishesDuringTheSweepStaysFinished:
    def test_when_it_has_committed_since_it_was_listed(self, transactional_db, row, trouble):
        first, second = rows = [row("in_progress", **trouble) for _ in range(2)]

        def finish_the_other(delegation, **_):
            signals.moved.disconnect(finish_the_other)
            other = second if delegation == first else first
            on_another_connection(lambda: status.move(other.id, Outcome.OK, "answered"))

        signals.moved.connect(finish_the_other)
        assert sum(sweeper.sweep().values()) == 1
        assert [state(row)[0] for row in rows].count("completed") == 1

    def test_when_it_is_about_to_commit(self, transactional_db, row, trouble):
        finishing = row("in_progress", **trouble)
        with transaction.atomic():
            status.move(finishing.id, Outcome.OK, "answered")
            assert on_another_connection(sweeper.sweep) == NOTHING
        assert state(finishing)[0] == "completed"


def test_one_bad_row_is_counted_and_stops_no_other(row):
    bad, good = row("queued", late=True), row("queued", late=True)

    def choke(delegation, **_):
        assert delegation != bad

    signals.moved.connect(choke)
    try:
        assert sweeper.sweep() == NOTHING | {"deadline_failures": 1, "errors": 1}
    finally:
        signals.moved.disconnect(choke)
    assert [state(bad)[0], state(good)[0]] == ["queued", "failed"]


def test_the_command_runs_one_sweep_and_its_report_is_kept(row, capsys):
    row("queued", late=True)
    call_command("sweep")
    assert (
        json.loads(capsys.readouterr().out)
        == PeriodicJob.objects.get(name=sweeper.JOB).report
        == NOTHING | {"deadline_failures": 1}
    )


@pytest.mark.parametrize("value", ["soon", "0", "-5", "nan", "inf"])
def test_a_bad_interval_or_threshold_warns_and_gives_the_default(monkeypatch, caplog, value):
    monkeypatch.setenv("DELEGATION_SWEEPER_INTERVAL_S", value)
    assert environment.number("DELEGATION_SWEEPER_INTERVAL_S", 300) == 300
    assert "DELEGATION_SWEEPER_INTERVAL_S" in caplog.text


def test_the_turn_of_a_row_past_its_deadline_is_stopped(platform, make_agent, effects):
    delegation = submit(make_agent([Say(calls=[call("hold", name="a")])]))
    runner = effects.wait_for("a")["pid"]
    Delegation.objects.update(deadline=Now())

    wait_until(lambda: sweeper.sweep() and Delegation.objects.get().final)  # the platform's own sweep may come first
    wait_until(lambda: endings(delegation) == ["timeout"])
    assert not alive(runner)


def test_work_that_was_accepted_as_its_workspace_was_removed_is_cancelled(workspace):
    stray = submit(workspace)
    Workspace.objects.filter(pk=workspace.id).update(status="removed")
    assert sweeper.sweep() == NOTHING
    assert state(stray) == ("cancelled", "its workspace was removed")
