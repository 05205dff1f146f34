"""Each second: fires what is due, and then has long turns yield to whatever now waits."""

from delegations.models import PeriodicJob
from scheduler.firing.due import fire_due
from scheduler.periodic import ceiling, prompts

JOB = "schedules"


def tick() -> dict[str, int]:
    passes = {"fired": fire_due(), "prompted": prompts.send_due(), "yielded": ceiling.enforce()}
    report = {name: tally.done for name, tally in passes.items()}
    report["errors"] = sum(tally.errors for tally in passes.values())
    PeriodicJob.record(JOB, **report)
    return report
