"""The sweeper passes over 10,000 healthy delegations in flight, beside 1,000,000 that have finished.

Target: under 100 ms.
"""

from benchmarks.base import STACK, report, seeding, spread, timed
from delegations import ledger
from delegations.executors.watchdog import sweeper

IN_FLIGHT, FINISHED = 10_000, 1_000_000
TARGET_MS = 100


def main() -> None:
    with STACK.running():
        first, _ = ledger.submit(seeding.workspaces(1000).id, "Summarise yesterday's reports.")
        target, long_ago = seeding.each_workspace_in_turn(), f"now() - ({FINISHED} + 30000 - n) * interval '1 second'"
        times = dict.fromkeys(["created_at", "deadline", "last_heartbeat", "finished_at"], long_ago)
        seeding.copy(first, FINISHED, target_id=target, status="'completed'", outcome="'ok'", **times)
        status = "(ARRAY['queued', 'dispatched', 'in_progress', 'waiting'])[mod(n, 4) + 1]"
        seeding.copy(first, IN_FLIGHT - 1, target_id=target, status=status, last_heartbeat="now()")
        seeding.settle()

        milliseconds = spread(timed(sweeper.sweep, 30))
        assert not any(sweeper.sweep().values()), "a healthy row was swept"
        figures = {"in_flight": IN_FLIGHT, "finished": FINISHED, "sweep_ms": milliseconds}
        report("sweep", figures, met=milliseconds["median"] < TARGET_MS)


if __name__ == "__main__":
    main()
