"""What an agent's latest turns say of its health. Reasons are given newest first."""

from collections.abc import Sequence
from itertools import takewhile

from molecule_runtime.kernel.ending import Reason

WINDOW = 10  # turns
FEWEST = 4  # counted even when there were fewer, so that one bad input degrades nothing
REMEMBERED = WINDOW * 5  # many turns end in neither way
FAILURES = {Reason.ERROR, Reason.TIMEOUT, Reason.KILLED, Reason.IDLE, Reason.CRASHED}
SUCCESSES = {Reason.OK, Reason.DRY_RUN}
FIRST_BACKOFF_S = 1
LONGEST_BACKOFF_S = 60


def error_rate(reasons: Sequence[str]) -> float:
    judged = [reason for reason in reasons if reason in FAILURES | SUCCESSES][:WINDOW]
    return sum(reason in FAILURES for reason in judged) / max(len(judged), FEWEST)


def backoff(reasons: Sequence[str]) -> float:
    """Return the seconds to wait after the newest turn, which left its runner wedged."""
    since_a_success = takewhile(lambda reason: reason not in SUCCESSES, reasons[1:])
    wedges = sum(reason == Reason.WEDGED for reason in since_a_success)
    return min(FIRST_BACKOFF_S * 2.0**wedges, LONGEST_BACKOFF_S)
