"""Notices that the platform was off, as after a power cut, so that no work is blamed for that time."""

import logging
from datetime import datetime, timedelta

from django.conf import settings
from django.db import transaction
from django.db.models import F
from django.db.models.functions import Greatest, Now

from delegations.models import Delegation, PeriodicJob

logger = logging.getLogger(__name__)

JOB = "uptime"
OFF_AFTER_S = 60


@transaction.atomic
def note() -> datetime | None:
    """Record that the platform runs. Return when it last came back, if it has ever been off."""
    last = PeriodicJob.objects.filter(name=JOB).select_for_update().annotate(now=Now()).first()
    back_at = last and last.report.get("back_at")
    off_after = max(settings.TICK_OVERDUE_S, min(OFF_AFTER_S, settings.DELEGATION_STUCK_THRESHOLD_S / 2))
    if last and (gap := last.now - last.at) > timedelta(seconds=off_after):
        back_at = last.now.isoformat()
        message = "The platform was off for %d s; %d deadlines are moved."
        logger.warning(message, gap.total_seconds(), _move_deadlines(last.at), extra={"event": "platform.back"})
    PeriodicJob.record(JOB, back_at=back_at)
    return datetime.fromisoformat(back_at) if back_at else None


def _move_deadlines(off_at: datetime) -> int:
    """Add the lost time to the deadlines in flight, except those that already allow for a wait for a person."""
    rows = Delegation.objects.in_flight().filter(deadline__gt=off_at, excused_until=None)
    lost = Now() - Greatest("created_at", off_at)
    unlocked = rows.locked(skip_locked=True).values("id")
    return Delegation.objects.filter(pk__in=unlocked).update(deadline=F("deadline") + lost)
