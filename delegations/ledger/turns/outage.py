"""Holds a turn's writes for as long as they cannot be stored."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

from django.db import InterfaceError, OperationalError, connection

from workspaces.infrastructure import disk

T = TypeVar("T")

FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.1, 1.0
# SQLSTATEs: connection, deadlock, resources, shutdown, idle too long, read-only
OUTAGE = ("08", "40", "53", "57", "25P03", "25006")


def through_outages(write: Callable[[], T], stopping: threading.Event) -> T:
    """Ride out a database outage or a full disk: a finished step is worth waiting for.

    Each try has a deadline. A shutdown ends the tries, and leaves the work to recovery.
    """
    pause = FIRST_PAUSE_S
    while True:
        try:
            return write()
        except (OperationalError, InterfaceError) as error:
            connection.close()
            state = getattr(error.__cause__, "sqlstate", None)
            if stopping.is_set() or (state and not state.startswith(OUTAGE)):
                raise
        except OSError as error:
            if stopping.is_set() or not disk.is_full(error):
                raise
            connection.close()
            disk.note_refusal(disk.FILES)
        time.sleep(pause)
        pause = min(2 * pause, LONGEST_PAUSE_S)
