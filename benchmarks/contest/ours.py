"""The real path at default settings: the ledger, Celery, a lease and a runner, with beat and the control worker on."""

from benchmarks.base.running import WORKSPACES, Team, platform, web
from benchmarks.course import WARM_UP
from delegations.models import Delegation


def run() -> dict[str, float]:
    with platform():
        team = Team()
        observer = team.observer
        figures = {
            "jobs_per_s": observer.jobs_per_second(team.submit),
            "backlog_per_s": team.backlog_per_second(),
            "one_job_ms": observer.one_job_ms(team.submit),
        }
        with web() as client:

            def post(number: int) -> None:
                body = {"target_id": str(team.members[number % WORKSPACES].id), "task": "hello"}
                client.post("/delegations", json=body).raise_for_status()

            observer.jobs_per_second(post, WARM_UP)
            figures |= {"http_jobs_per_s": observer.jobs_per_second(post), "http_one_job_ms": observer.one_job_ms(post)}
    assert not Delegation.objects.filter(target__in=team.members).exclude(status="completed", turns=1).exists()
    return figures
