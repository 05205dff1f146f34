"""Keeps a slow pass from starving other periodic work, and a bad row from stopping its pass."""

import functools
import logging
import threading
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

logger = logging.getLogger(__name__)
T = TypeVar("T")


class Tally(NamedTuple):
    done: int
    errors: int


def each(rows: Iterable[T], handle: Callable[[T], object]) -> Tally:
    """Call `handle` on every row. Counts those for which it gives something true, and those for which it raises."""
    done = errors = 0
    for row in rows:
        try:
            done += bool(handle(row))
        except Exception:
            logger.exception("%s failed for %s.", handle.__name__, row, extra={"event": "watchdog.row_failed"})
            errors += 1
    return Tally(done, errors)


def one_at_a_time(work: Callable[[], None]) -> Callable[[], None]:
    """Make a call do nothing while another runs, so that a server that never answers takes only one thread."""
    running = threading.Lock()

    @functools.wraps(work)
    def unless_running() -> None:
        if running.acquire(blocking=False):
            try:
                work()
            finally:
                running.release()

    return unless_running
