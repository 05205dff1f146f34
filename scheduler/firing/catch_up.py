"""Which of a schedule's passed due times are run. On time, there is just one."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import islice, takewhile

from django.conf import settings

from scheduler.cron import Cron
from scheduler.models import Schedule

GRACE = timedelta(minutes=1)  # a due time that is older than this was missed
LISTED = 100  # missed times beyond so many share one line of the history


@dataclass
class Plan:
    run: list[datetime]
    dropped: dict[datetime, str]  # with the reason
    next_run_at: datetime


def plan(cron: Cron, first: datetime, now: datetime, policy: str) -> Plan:
    most = max(LISTED, settings.MAX_CATCH_UP)
    times, dropped = [first, *islice(_between(cron, first, now), most)], {}
    if len(times) > most:
        times = list(_between(cron, max(first, cron.rewind(now, most + 1)), now))
        dropped[first] = f"missed during downtime, as was every due time until {times[0]:%Y-%m-%d %H:%M} UTC"

    if policy == Schedule.CatchUp.ALL:
        count, why = settings.MAX_CATCH_UP, f"at most {settings.MAX_CATCH_UP} are caught up"
    elif policy == Schedule.CatchUp.LATEST:
        count, why = 1, "only the latest is caught up"
    else:
        count, why = int(now - times[-1] < GRACE), "none is caught up"
    cut = max(len(times) - count, 0)
    dropped |= dict.fromkeys(times[:cut], f"missed during downtime, and {why}")
    return Plan(times[cut:], dropped, cron.next(now))


def _between(cron: Cron, start: datetime, end: datetime) -> "takewhile[datetime]":
    return takewhile(lambda due: due <= end, cron.after(start))
