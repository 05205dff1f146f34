"""Periodic passes. Each is bounded and indexed, is safe to run twice at once, and goes on after a bad row."""

import logging
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

logger = logging.getLogger(__name__)
T = TypeVar("T")


class Tally(NamedTuple):
    done: int
    errors: int


def each(rows: Iterable[T], handle: Callable[[T], object]) -> Tally:
    """Count the rows for which `handle` gives something true, and those for which it raises."""
    done = errors = 0
    for row in rows:
        try:
            done += bool(handle(row))
        except Exception:
            logger.exception("%s failed for %s.", handle.__name__, row, extra={"event": "watchdog.row_failed"})
            errors += 1
    return Tally(done, errors)
