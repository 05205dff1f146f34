"""Follows a set of events. It reads the table at its reader's pace, so a slow reader needs no buffer."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Collection
from typing import Any

from django.db import InterfaceError, OperationalError

from workspaces.errors import Refused
from workspaces.infrastructure.threads import in_thread
from workspaces.live.listener import Topic, subscribe
from workspaces.models.event import LATE_EVENTS, Event, EventQuerySet

PAGE = 200
KEEP_ALIVE_S = 15.0
GATHER_S = 0.02  # a burst of events is read together
RETRY_S = 1


def serialize_event(event: Event) -> dict[str, Any]:
    return {
        "id": event.id,
        "event": event.name,
        "workspace_id": str(event.workspace_id),
        "delegation_id": event.delegation_id and str(event.delegation_id),
        "reason": event.reason,
        "timestamp": event.created_at.isoformat().replace("+00:00", "Z"),
        "payload": event.payload,
    }


class Feed:
    """Reads the events of `source`, which is called for every read to check the reader's rights: `Refused` ends it.

    The feed also ends when `done()` is true and every event has been given out. Both functions may block.
    """

    def __init__(
        self, source: Callable[[], EventQuerySet], topics: Collection[Topic], done: Callable[[], bool] = lambda: False
    ) -> None:
        self.source, self.topics, self.done = source, topics, done
        self.last = 0
        self.seen: set[int] = set()

    async def seek(self, after: int | None) -> None:
        """Go on after that event; 0 is the beginning and None is now."""
        await in_thread(self._seek, after)

    async def batches(self) -> AsyncGenerator[list[Event]]:
        """Yield each event once, in batches. An empty batch says that it has been quiet for a while."""
        with subscribe(self.topics) as subscription:
            clock = asyncio.get_running_loop().time
            spoke = clock()
            while True:
                try:
                    events, done = await in_thread(self._read)
                except Refused:
                    return
                except (OperationalError, InterfaceError):
                    events, done = [], False
                    await asyncio.sleep(RETRY_S)
                    subscription.woken.set()
                if events or clock() - spoke >= KEEP_ALIVE_S:
                    yield events
                    spoke = clock()
                if done:
                    return
                if len(events) < PAGE:
                    await asyncio.sleep(GATHER_S)
                    await subscription.wait(spoke + KEEP_ALIVE_S - clock())

    def _seek(self, after: int | None) -> None:
        newest = Event.objects.order_by("pk").values_list("pk", flat=True).last() or 0
        self.last = newest if after is None else min(after, newest)
        if after is None:
            self.seen = set(self.source().after(newest).filter(pk__lt=newest).values_list("pk", flat=True))

    def _read(self) -> tuple[list[Event], bool]:
        done = self.done()  # asked first, or the last events could fall between the two reads
        candidates = self.source().after(self.last).values_list("pk", flat=True)[: PAGE + len(self.seen)]
        fresh = [pk for pk in candidates if pk not in self.seen][:PAGE]
        if not fresh:
            return [], done
        # Rights are checked once more, now that these events have happened: they may follow a revoke or a move.
        events = list(self.source().filter(pk__in=fresh).order_by("pk"))
        done = done and len(fresh) < PAGE
        self.last = max(self.last, fresh[-1])
        self.seen = {pk for pk in (*self.seen, *fresh) if pk > self.last - LATE_EVENTS}
        return events, done
