"""What a managed workspace's turns say of its health. An external one says it in its heartbeats."""

from datetime import timedelta
from itertools import takewhile

from django.db import transaction
from django.db.models.functions import Now

from delegations.models import Turn
from delegations.turns.lease import Lease
from molecule_runtime.kernel.ending import Ending, Reason
from workspaces import status
from workspaces.models import Workspace

WINDOW = 10  # turns
FEWEST = 4  # counted even when there were fewer, so that one bad input degrades nothing
FAILURES = {Reason.ERROR, Reason.TIMEOUT, Reason.KILLED, Reason.IDLE, Reason.CRASHED, Reason.UNAVAILABLE}
SUCCESSES = {Reason.OK, Reason.DRY_RUN}
FIRST_BACKOFF_S = 1
LONGEST_BACKOFF_S = 60


def judge(lease: Lease, ending: Ending) -> None:
    """Call it before the turn is ended, so that a back-off is in force before the work can be claimed again."""
    if ending.wedge or ending.reason in FAILURES or (lease.degraded and ending.reason in SUCCESSES):
        _judge(lease, ending)


@transaction.atomic
def _judge(lease: Lease, ending: Ending) -> None:
    workspaces = Workspace.objects.filter(pk=lease.delegation.target_id)
    workspace = workspaces.select_for_update(no_key=True).defer("spec").first()
    if not workspace or not Turn.objects.open().filter(pk=lease.turn_id).exists():
        return
    recent = workspace.turns.exclude(ended_at=None).order_by("-started_at").values_list("reason", flat=True)
    reasons = [ending.reason, *recent[: WINDOW * 5]]
    judged = [reason for reason in reasons if reason in FAILURES | SUCCESSES][:WINDOW]
    rate = sum(reason in FAILURES for reason in judged) / max(len(judged), FEWEST)

    wedge = ending.wedge
    if wedge:
        since_a_success = takewhile(lambda reason: reason not in SUCCESSES, reasons[1:])
        seconds = FIRST_BACKOFF_S * 2 ** sum(reason == Reason.WEDGED for reason in since_a_success)
        workspaces.update(backoff_until=Now() + timedelta(seconds=min(seconds, LONGEST_BACKOFF_S)))
    elif workspace.runtime_state == status.WEDGED:
        if ending.reason not in SUCCESSES:
            wedge = workspace.sample_error
        elif rate < status.DEGRADES_AT:
            rate = 0  # it was the wedge that degraded it, so it need not earn its way below the lower threshold
    sample = ending.detail if ending.reason in FAILURES else workspace.sample_error if rate else ""
    status.report_health(workspace.id, error_rate=rate, wedge_reason=wedge, sample_error=sample)
