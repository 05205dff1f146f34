"""The process's one LISTEN connection, and those whom it wakes."""

import asyncio
import contextlib
import contextvars
import logging
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, TypeVar
from uuid import UUID

import psycopg
from django.db import connection

from workspaces.infrastructure.database.connections import AsyncConnection, is_read_only
from workspaces.infrastructure.threads import in_thread

logger = logging.getLogger(__name__)

T = TypeVar("T")
Topic = UUID | str

EVERYTHING = "*"
PING_S = 2
RECONNECT_S = 0.5


class Subscription:
    def __init__(self, names: Collection[str]) -> None:
        self.names = names
        self.woken = asyncio.Event()

    async def wait(self, timeout: float) -> None:
        """Wait until something may have happened since the last call, or the time is up."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self.woken.wait()
        self.woken.clear()


@contextlib.contextmanager
def subscribe(topics: Iterable[Topic], names: Collection[str] = ()) -> Iterator[Subscription]:
    """Be woken by events of these topics; with `names`, only by those. Subscribe before reading, to miss nothing."""
    listener, subscription, keys = _Listener.of_this_loop(), Subscription(names), {str(topic) for topic in topics}
    for key in keys:
        listener.subscriptions.setdefault(key, set()).add(subscription)
    try:
        yield subscription
    finally:
        for key in keys:
            listener.subscriptions[key].remove(subscription)
            if not listener.subscriptions[key]:
                del listener.subscriptions[key]


async def until(read: Callable[[], T], topics: Iterable[Topic], *, timeout: float, names: Collection[str] = ()) -> T:
    """Call the blocking `read` now and after each event, until it returns something true or the time is up."""
    if timeout <= 0:
        return await in_thread(read)
    clock = asyncio.get_running_loop().time
    deadline = clock() + timeout
    with subscribe(topics, names) as subscription:
        while not (found := await in_thread(read)) and clock() < deadline:
            await subscription.wait(deadline - clock())
        return found


class _Listener:
    running: dict[asyncio.AbstractEventLoop, "_Listener"] = {}

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.subscriptions: dict[str, set[Subscription]] = {}
        self.task = loop.create_task(self._run(), context=contextvars.Context())
        self.task.add_done_callback(lambda _: self.running.pop(loop))

    @classmethod
    def of_this_loop(cls) -> "_Listener":
        loop = asyncio.get_running_loop()
        if loop not in cls.running:
            cls.running[loop] = cls(loop)
        return cls.running[loop]

    async def _run(self) -> None:
        params: dict[str, Any] = connection.get_connection_params() | {"application_name": "molecule-listener"}
        del params["cursor_factory"]
        while True:
            try:
                async with await AsyncConnection.connect(**params, autocommit=True) as link:
                    await self._listen(link)
            except psycopg.Error as error:
                logger.debug("Cannot listen for events: %s", error)
            await asyncio.sleep(RECONNECT_S)

    async def _listen(self, link: AsyncConnection) -> None:
        await link.execute("LISTEN molecule_events")
        for subscriptions in self.subscriptions.values():  # whatever happened meanwhile was not announced
            for subscription in subscriptions:
                subscription.woken.set()
        while True:
            async for notice in link.notifies(timeout=PING_S):
                self._wake(*notice.payload.split())
            await link.execute("SELECT")  # a dead peer sends no goodbye
            if is_read_only(link):
                return  # after a failover, the events happen on another server

    def _wake(self, name: str = "", *ids: str) -> None:
        for key in (EVERYTHING, name, *ids):
            for subscription in self.subscriptions.get(key, ()):
                if not subscription.names or name in subscription.names:
                    subscription.woken.set()
