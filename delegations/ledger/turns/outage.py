"""Holds a turn's writes for as long as they cannot be stored."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

from django.conf import settings
from django.db import InterfaceError, OperationalError, connection

from molecule_runtime.kernel.ending import Cause, Reason, Stop
from workspaces.infrastructure import disk
from workspaces.infrastructure.storage import StorageError, StorageRefusal, health

T = TypeVar("T")

FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.1, 1.0
# SQLSTATEs: connection, deadlock, resources, shutdown, idle too long, read-only
OUTAGE = ("08", "40", "53", "57", "25P03", "25006")


def through_outages(write: Callable[[], T], stopping: threading.Event) -> T:
    """Ride out an outage of the database or of storage, or a full disk: a finished step is worth waiting for.

    Each try has a deadline. A shutdown ends the tries, and leaves the work to recovery. Storage is waited for only so
    long, since a turn can be handed on without it.
    """
    pause, give_up_at = FIRST_PAUSE_S, time.monotonic() + settings.STORAGE_PATIENCE_S
    while True:
        try:
            return write()
        except (OperationalError, InterfaceError) as error:
            connection.close()
            state = getattr(error.__cause__, "sqlstate", None)
            if stopping.is_set() or (state and not state.startswith(OUTAGE)):
                raise
        except StorageError as error:
            connection.close()
            health.note(error)
            if stopping.is_set() or time.monotonic() > give_up_at:
                raise
        except OSError as error:
            if stopping.is_set() or not disk.is_full(error):
                raise
            connection.close()
            disk.note_refusal(disk.FILES)
        time.sleep(pause)
        pause = min(2 * pause, LONGEST_PAUSE_S)


def stop_for(error: StorageError) -> Stop:
    """Return what ends a turn that cannot use storage. Its work keeps its steps, and goes on when storage does."""
    if isinstance(error, StorageRefusal):
        return Stop(Reason.MENDABLE, str(error), cause=Cause(local=True))
    return Stop(Reason.UNAVAILABLE, str(error), cause=Cause.of("storage"))
