"""Plays a worker's part in the test's own process."""

from django.db.models.functions import Now

from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from molecule_runtime.kernel.ending import Ending, Reason
from scheduler.models import Schedule


def start(workspace):
    return Lease.claim(workspace.id, "worker").delegation


def end(delegation, reason=Reason.OK, result="done", detail=""):
    end_turn(delegation.id, delegation.turns, Ending(reason=reason, result=result, detail=detail))


def make_due(*due):
    Schedule.objects.filter(pk__in=[schedule.id for schedule in due]).update(next_run_at=Now())


def history(schedule):
    return [fire.state for fire in schedule.fires.order_by("due_at")]
