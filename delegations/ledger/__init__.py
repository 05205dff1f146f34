"""The one ledger of work: its statuses, turns, waits and wake-ups.

People, schedules and agents use the names below. `status` makes every change of status, and `turns` holds a turn's
lease and its ending.
"""

from delegations.ledger.stopping import cancel, cancel_descendants, cancel_work_of, checkpoint, request_stop
from delegations.ledger.submitting import (
    DEFAULT_DEADLINE_S,
    DEFAULT_PRIORITY,
    LONGEST_KEY,
    requeue,
    submit,
)

__all__ = [
    "DEFAULT_DEADLINE_S",
    "DEFAULT_PRIORITY",
    "LONGEST_KEY",
    "cancel",
    "cancel_descendants",
    "cancel_work_of",
    "checkpoint",
    "request_stop",
    "requeue",
    "submit",
]
