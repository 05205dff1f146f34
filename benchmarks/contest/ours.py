"""The real path at default settings: the ledger, Celery, a lease and a runner, with beat and the control worker on."""

import statistics
from itertools import pairwise

from benchmarks.base.running import WORKSPACES, Team, platform, web
from benchmarks.course import STEPS, WARM_UP, Observer
from delegations import ledger
from delegations.models import Delegation
from workspaces import lifecycle


def run() -> dict[str, float]:
    with platform():
        team = Team()
        observer = team.observer
        figures = {
            "jobs_per_s": observer.jobs_per_second(team.submit),
            "backlog_per_s": team.backlog_per_second(),
            "one_job_ms": observer.one_job_ms(team.submit),
            **_steps(observer),
        }
        with web() as client:

            def post(number: int) -> None:
                body = {"target_id": str(team.members[number % WORKSPACES].id), "task": "hello"}
                client.post("/delegations", json=body).raise_for_status()

            observer.jobs_per_second(post, WARM_UP)
            figures |= {"http_jobs_per_s": observer.jobs_per_second(post), "http_one_job_ms": observer.one_job_ms(post)}
    assert not Delegation.objects.filter(target__in=team.members).exclude(status="completed", turns=1).exists()
    return figures


def _steps(observer: Observer) -> dict[str, float]:
    config = {"adapter_module": "benchmarks.contest.stepper", "max_steps": 10 * STEPS}
    workspace = lifecycle.create(name="stepper", runtime="echo", runtime_config=config)
    for task in ("warm", "long"):
        size = observer.megabytes("^public")
        row, _ = ledger.submit(workspace.id, task)
        observer.wait(every=0.05)
    row.refresh_from_db()
    times = list(row.entries.order_by("position").values_list("created_at", flat=True))
    assert row.started_at
    assert row.finished_at
    assert len(times) == STEPS, row.error
    gaps = [(later - earlier).total_seconds() * 1000 for earlier, later in pairwise(times)]
    return {
        "step_ms": (row.finished_at - row.started_at).total_seconds() * 1000 / STEPS,
        "step_50_ms": statistics.median(gaps[25:75]),
        "step_500_ms": statistics.median(gaps[-50:]),
        "steps_mb": observer.megabytes("^public") - size,
    }
