"""Keeps slow periodic work from starving the watchdog."""

import functools
import threading
from collections.abc import Callable


def one_at_a_time(work: Callable[[], None]) -> Callable[[], None]:
    """A call does nothing while another runs, so a server that never answers takes one thread of a process."""
    running = threading.Lock()

    @functools.wraps(work)
    def unless_running() -> None:
        if running.acquire(blocking=False):
            try:
                work()
            finally:
                running.release()

    return unless_running
