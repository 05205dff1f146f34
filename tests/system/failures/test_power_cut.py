"""The whole platform is off for a long time."""

from datetime import timedelta

from django.db.models import F
from django.db.models.functions import Now

from delegations.executors.watchdog import sweeper, uptime
from delegations.ledger.turns.lease import Lease
from delegations.models import Delegation, PeriodicJob, Turn
from tests.harness.agents import submit

NOTHING = {"deadline_failures": 0, "stuck_marked": 0, "errors": 0}


def pass_time(**duration):
    """With no process running."""
    for model, fields in {
        Delegation: ["created_at", "deadline", "last_heartbeat"],
        Turn: ["lease_until"],
        PeriodicJob: ["at"],
    }.items():
        model.objects.update(**{field: F(field) - timedelta(**duration) for field in fields})


def test_work_whose_lease_ran_out_is_left_to_recovery_however_long_it_was_silent(workspace):
    submit(workspace)
    Lease.claim(workspace.id, "gone")
    pass_time(hours=1)
    assert sweeper.sweep() == NOTHING


def test_the_time_that_the_platform_was_off_counts_against_no_deadline(workspace):
    running, late = submit(workspace), submit(workspace)
    Lease.claim(workspace.id, "gone")
    Delegation.objects.filter(pk=late.id).update(deadline=Now() - timedelta(seconds=1))
    uptime.note()
    pass_time(days=3)
    assert sweeper.sweep() == NOTHING | {"deadline_failures": 1}
    left = Delegation.objects.annotate(left=F("deadline") - Now()).get(pk=running.id).left
    assert timedelta(hours=5.9) < left < timedelta(hours=6.1)


def test_an_external_agent_gets_the_whole_threshold_to_report_after_a_power_cut(workspace):
    Delegation.objects.filter(pk=submit(workspace).id).update(status="in_progress", external=True, last_heartbeat=Now())
    uptime.note()
    pass_time(hours=1)
    assert sweeper.sweep() == sweeper.sweep() == NOTHING

    PeriodicJob.record(uptime.JOB, back_at=(uptime.note() - timedelta(minutes=11)).isoformat())
    assert sweeper.sweep() == NOTHING | {"stuck_marked": 1}
