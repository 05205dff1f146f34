"""Writes the end of a fire's delegation into the history of its schedule."""

from delegations.models import Delegation, Status
from scheduler.firing.batch import event
from scheduler.models import Fire, Schedule
from scheduler.models.schedule import EMPTY_ANSWERS_WHEN_STALE
from workspaces.agents import activity
from workspaces.models import Activity

EMPTY = ("", "(no response generated)")


def record(delegation: Delegation) -> None:
    """Record how a fire ended, in the transaction that settles its delegation. A stuck one may come here again."""
    # No fire is found for an initial or idle prompt, for a retry, or once the schedule has been deleted.
    if not (schedule := Schedule.objects.filter(fires__delegation=delegation.id).locked().first()):
        return
    fire = schedule.fires.get(delegation=delegation.id)
    fire.status, fire.reason = _fire_status(schedule, delegation)
    fire.finished_at = delegation.finished_at
    fire.save(update_fields=["status", "reason", "finished_at"])
    schedule.last_status, schedule.last_error, schedule.held_up = fire.status, fire.reason, False
    schedule.save(update_fields=["last_status", "last_error", "empty_answers", "held_up"])

    event("CRON_EXECUTED", schedule, fire.reason, delegation.id, due_at=fire.due_at, status=fire.status).save()
    if fire.status == Fire.Status.STALE and schedule.empty_answers == EMPTY_ANSWERS_WHEN_STALE:
        event("CRON_STALE", schedule, fire.reason, delegation.id).save()
    activity.log(
        schedule.workspace_id,
        Activity.Type.CRON_RUN,
        method="cron",
        summary=f"Schedule {schedule}: {fire.status}",
        status=fire.status,
        error_detail=fire.reason,
        request_body={"schedule_id": str(schedule.id), "delegation_id": str(delegation.id)},
    )


def _fire_status(schedule: Schedule, delegation: Delegation) -> tuple[Fire.Status, str]:
    if delegation.status == Status.STUCK:
        return Fire.Status.ERROR, f"delegation {delegation.id} is stuck: {delegation.error}"
    if delegation.status != Status.COMPLETED:
        return Fire.Status.ERROR if delegation.status == Status.FAILED else Fire.Status.CANCELLED, delegation.error
    schedule.empty_answers = schedule.empty_answers + 1 if delegation.result.strip() in EMPTY else 0
    if schedule.stale:
        return Fire.Status.STALE, f"{schedule.empty_answers} empty answers in a row"
    return Fire.Status.OK, ""
