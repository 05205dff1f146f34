"""Throughput with ten times the backlog, and beside 1,000,000 finished rows; and fairness beside a long queue.

Targets: each within 15% of a backlog of 1,000 in an empty ledger; another workspace's task starts within 1 s.
"""

import statistics

from benchmarks.base import STACK, report, seeding, wait_until
from benchmarks.base.running import Team, platform
from benchmarks.course import JOBS, SINGLE_JOBS
from delegations.models import Delegation, Turn
from workspaces import status

FINISHED, LONG_QUEUE = 1_000_000, 10_000
NEXT_TRANSACTION = "SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint"


def median_backlog(team: Team) -> float:
    return statistics.median(team.backlog_per_second() for _ in range(3))


def commits_per_job(team: Team) -> dict[str, float]:
    """Transactions that write, the submit's and the periodic ones included."""
    ids = [team.observer.ask(NEXT_TRANSACTION)]
    team.observer.one_job_ms(team.submit)
    ids.append(team.observer.ask(NEXT_TRANSACTION))
    team.backlog_per_second()
    ids.append(team.observer.ask(NEXT_TRANSACTION))
    return {"alone": round((ids[1] - ids[0]) / SINGLE_JOBS, 1), "in_a_backlog": round((ids[2] - ids[1]) / JOBS, 1)}


def wait_beside_a_long_queue(team: Team) -> float:
    """In milliseconds, the longest of several."""
    busy = team.members[0]
    status.pause(busy.id)
    seeding.copy(team.submit(0), LONG_QUEUE - 1)
    status.resume(busy.id)
    wait_until(Turn.objects.open().filter(workspace=busy).exists)
    waits = []
    for number in range(1, 11):
        row = Delegation.objects.filter(pk=team.submit(number).id)
        wait_until(row.filter(status="completed").exists)
        created, started = row.values_list("created_at", "started_at").get()
        assert started
        waits.append((started - created).total_seconds() * 1000)
    assert busy.delegations.filter(status="queued").count() > LONG_QUEUE / 2
    return max(waits)


def main() -> None:
    with STACK.running(), platform():
        team = Team()
        commits = commits_per_job(team)
        rounds = [(median_backlog(team), team.backlog_per_second(10 * JOBS)) for _ in range(3)]
        plain, tenfold = map(statistics.median, zip(*rounds, strict=True))
        long_ago = dict.fromkeys(["created_at", "finished_at"], f"now() - ({FINISHED} - n) * interval '0.1 second'")
        finished = Delegation.objects.filter(status="completed")[0]
        seeding.copy(finished, FINISHED, target_id=seeding.each_workspace_in_turn(), **long_ago)
        seeding.settle()
        crowded = statistics.median(median_backlog(team) for _ in range(3))
        waited = wait_beside_a_long_queue(team)

    rates = {"1000": plain, "10000": tenfold, "1000_beside_a_million": crowded}
    figures = {
        "backlog_per_s": {name: round(rate) for name, rate in rates.items()},
        "wait_beside_10000_ms": round(waited),
        "commits_per_job": commits,
    }
    report("scale", figures, met=min(tenfold, crowded) >= 0.85 * plain and waited <= 1000)


if __name__ == "__main__":
    main()
