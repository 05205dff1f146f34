"""Throughput with ten times the backlog, and beside 1,000,000 finished rows; and fairness beside a long queue.

Targets: each within 15% of a backlog of 1,000 in an empty ledger; another workspace's task starts within 1 s.
A shared machine's speed drifts by more than that, so a second platform with the million rows runs beside the first,
and each ratio is of runs that follow each other.
"""

import multiprocessing
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection

from benchmarks.base import STACK, report, seeding, spread, wait_until
from benchmarks.base.running import Team, platform
from benchmarks.course import JOBS, SINGLE_JOBS
from delegations.models import Delegation, Turn
from workspaces.state import status

FINISHED, LONG_QUEUE = 1_000_000, 10_000
NEXT_TRANSACTION = "SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint"


def serve_crowded(orders: Connection) -> None:
    with STACK.running(), platform():
        team = Team()
        long_ago = dict.fromkeys(["created_at", "finished_at"], f"now() - ({FINISHED} - n) * interval '0.1 second'")
        finished = Delegation.objects.filter(status="completed")[0]
        seeding.copy(finished, FINISHED, target_id=seeding.each_workspace_in_turn(), **long_ago)
        seeding.settle()
        while count := orders.recv():
            orders.send(team.backlog_per_second(count))


@contextmanager
def crowded_platform() -> Iterator[Callable[[], float]]:
    """Gives a function that runs a backlog on it."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=serve_crowded, args=[theirs])
    process.start()
    theirs.close()

    def backlog_per_second() -> float:
        ours.send(JOBS)
        return float(ours.recv())

    try:
        backlog_per_second()  # which also waits for the seeding
        yield backlog_per_second
    finally:
        ours.send(0)
        process.join()


def ratios(team: Team, other: Callable[[], float], times: int) -> list[float]:
    """Each to the mean of the plain backlogs just before and after it."""
    found, before = [], team.backlog_per_second()
    for _ in range(times):
        rate, after = other(), team.backlog_per_second()
        found.append(rate / statistics.mean([before, after]))
        before = after
    return found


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
        with crowded_platform() as crowded_backlog:
            crowded = spread(ratios(team, crowded_backlog, 11))
        tenfold = spread(ratios(team, lambda: team.backlog_per_second(10 * JOBS), 9))
        waited = wait_beside_a_long_queue(team)

    figures = {
        "tenfold_to_plain": tenfold,
        "beside_a_million_to_plain": crowded,
        "wait_beside_10000_ms": round(waited),
        "commits_per_job": commits,
    }
    report("scale", figures, met=min(tenfold["median"], crowded["median"]) >= 0.85 and waited <= 1000)


if __name__ == "__main__":
    main()
