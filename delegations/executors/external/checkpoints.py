"""Passes a request to stop a turn on to an agent that keeps its own session, and so can resume."""

from contextlib import suppress
from datetime import timedelta

import httpx
from django.conf import settings
from django.db.models.functions import Now

from delegations.executors.external import reports
from delegations.executors.external.client import AgentClient
from delegations.models import Handover, Turn
from molecule_runtime.kernel.ending import Ending, Reason
from workspaces.agents import activity
from workspaces.errors import Conflict
from workspaces.models import Activity, Event, Workspace
from workspaces.state import status

REFUSED, TIMED_OUT, FAILED = "checkpoint_refused", "checkpoint_timeout", "checkpoint_failed"


def request(workspace: Workspace, turn: Turn) -> bool:
    """Ask the agent to stop this turn, and say whether it has yet to answer."""
    if not workspace.capabilities.get("session"):
        Turn.objects.filter(pk=turn.pk).update(stop_reason="", stop_detail="")
        return False
    seconds = settings.CHECKPOINT_TIMEOUT_S
    silence = f"did not answer within {seconds:g} s"
    if workspace.delivery_mode == Workspace.DeliveryMode.POLL:  # it is told in the answer to its next report
        requests = Event.objects.filter(delegation_id=turn.delegation_id, name="DELEGATION_STOPPING")
        waiting = requests.filter(created_at__gt=Now() - timedelta(seconds=seconds)).exists()
        return waiting or _report_failure(turn, TIMED_OUT, silence)

    Handover.objects.filter(pk=turn.delegation_id).update(due_at=Now() + timedelta(seconds=seconds + settings.LEASE_S))
    body = {"workspace_id": str(workspace.id), "delegation_id": str(turn.delegation_id), "turn": turn.number}
    body |= {"reason": turn.stop_reason, "detail": turn.stop_detail}
    try:
        code = AgentClient(workspace).checkpoint(body).status_code
    except httpx.TimeoutException:
        return _report_failure(turn, TIMED_OUT, silence)
    except httpx.HTTPError as error:
        return _report_failure(turn, FAILED, f"could not be reached ({str(error) or type(error).__name__})")
    if code != 200:
        return _report_failure(turn, REFUSED if code == 409 else FAILED, f"answered {code}")
    with suppress(Conflict):
        reports.end(turn.delegation_id, Ending(reason=Reason(turn.stop_reason), detail=turn.stop_detail), turn.number)
    return False


def _report_failure(turn: Turn, kind: str, what: str) -> bool:
    """Report, once, that the agent did not stop. The turn goes on until its result or its deadline."""
    still_open = Handover.objects.filter(delegation__turn_set__in=Turn.objects.open().filter(pk=turn.pk))
    if still_open.filter(stop_settled=False).update(stop_settled=True, due_at=Now()):
        why = f"Its agent was asked to checkpoint ({turn.stop_detail}), and {what}."
        details = {"method": kind, "status": "error", "summary": why, "error_detail": why}
        activity.log(turn.workspace_id, Activity.Type.ERROR, delegation_id=turn.delegation_id, **details)
        status.report_trouble(turn.workspace_id, status.UNYIELDING, why)
    return False
