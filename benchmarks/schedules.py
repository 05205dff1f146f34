"""1,000 schedules among 100,000 come due in the same second, each on its own workspace, under a real beat.

Target: all are fired within 5 s, and an idle tick takes as many queries as it does with 100 schedules.
No turn worker runs, so the time is that until each fire is committed to the ledger and its wake-up is in Redis.
"""

from datetime import timedelta

import redis
from django.db import connection
from django.test.utils import CaptureQueriesContext

from benchmarks.base import STACK, report, seeding, spread, timed, wait_until
from delegations.ledger import wakeups
from delegations.models import PeriodicJob
from molecule.stack import processes
from scheduler import clock, schedules
from scheduler.models import Fire, Schedule
from scheduler.periodic import tick

FEW, ALL, DUE = 100, 100_000, 1000
TARGET_S = 5


def idle_tick() -> dict[str, object]:
    with CaptureQueriesContext(connection) as queries:
        tick.tick()
    return {"queries": len(queries), "ms": spread(timed(tick.tick, 30))}


def seconds_to_fire() -> float:
    STACK.start(processes.Control), STACK.start(processes.Beat)
    started = clock.now()
    wait_until(PeriodicJob.objects.filter(name=tick.JOB, at__gt=started).exists)

    one_each = list(Schedule.objects.order_by("workspace").distinct("workspace").values_list("id", flat=True))
    due = clock.now() + timedelta(seconds=2)
    Schedule.objects.filter(pk__in=one_each).update(next_run_at=due)
    with redis.Redis.from_url(STACK.valkey.url) as valkey:
        wait_until(lambda: valkey.llen(f"{wakeups.QUEUE_PREFIX}echo") >= DUE, 60)
    wait_until(lambda: Fire.objects.count() >= DUE, 60)
    seconds = (clock.now() - due).total_seconds()
    assert Fire.objects.exclude(delegation=None).count() == DUE
    return seconds


def main() -> None:
    with STACK.running():
        first = schedules.create(seeding.workspaces(DUE).id, cron_expr="@yearly", timezone="Europe/Paris", prompt="hi")
        spread_out = {"workspace_id": seeding.each_workspace_in_turn()}
        seeding.copy(first, FEW - 1, **spread_out)
        few = idle_tick()
        seeding.copy(first, ALL - FEW, **spread_out, next_run_at="next_run_at + n * interval '1 minute'")
        seeding.settle()
        many, seconds = idle_tick(), seconds_to_fire()
        figures = {"schedules": ALL, "due": DUE, "seconds_to_fire": round(seconds, 2)}
        met = seconds < TARGET_S and few["queries"] == many["queries"]
        report("schedules", figures | {"idle_tick": {FEW: few, ALL: many}}, met=met)


if __name__ == "__main__":
    main()
