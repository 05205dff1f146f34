import threading
import time
from collections.abc import Callable
from typing import TypeVar

from django.db import InterfaceError, OperationalError, connection

T = TypeVar("T")

RETRY_EVERY_S = 0.25
OUTAGE = ("08", "40", "53", "57", "25P03")  # SQLSTATEs: connection, deadlock, resources, shutdown, idle too long


def persist(write: Callable[[], T], stopping: threading.Event) -> T:
    """Ride out a database outage: a finished step is worth waiting for. A shutdown leaves it to recovery."""
    while True:
        try:
            return write()
        except (OperationalError, InterfaceError) as error:
            connection.close()
            state = getattr(error.__cause__, "sqlstate", None)
            if stopping.is_set() or (state and not state.startswith(OUTAGE)):
                raise
            time.sleep(RETRY_EVERY_S)
