"""The scheduler of beat: django-celery-beat's, which here waits out a database outage.

The library's own ends the process if Postgres goes away while it reads its entries, which it does at the start, after
another beat has started, and every five minutes. It also drops an entry that it could not store.
"""

import threading
from functools import partial
from typing import Any

from django_celery_beat import schedulers

from delegations.ledger.turns.outage import through_outages

_NEVER = threading.Event()  # SIGTERM ends beat by raising SystemExit, which also ends the tries


class ModelEntry(schedulers.ModelEntry):  # type: ignore[misc]
    @classmethod
    def from_entry(cls, *args: Any, **fields: Any) -> Any:
        return through_outages(partial(super().from_entry, *args, **fields), _NEVER)


class DatabaseScheduler(schedulers.DatabaseScheduler):  # type: ignore[misc]
    Entry = ModelEntry

    def all_as_schedule(self) -> Any:
        return through_outages(super().all_as_schedule, _NEVER)
