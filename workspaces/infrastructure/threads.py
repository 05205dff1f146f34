"""How async code reaches the database: by borrowing a thread and a connection for one call, and no longer."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from asgiref.sync import AsyncToSync, sync_to_async
from django.db import OperationalError, connection

P = ParamSpec("P")
T = TypeVar("T")

LONGEST_QUEUE_S = 20

_threads = ThreadPoolExecutor(32, "web")


def release_connection() -> None:
    """Give this thread's database connection back to the pool, unless a transaction is open."""
    if not connection.in_atomic_block:
        connection.close()


async def in_thread(function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """Run a blocking function on a pooled thread, and give its connection back.

    Use this rather than `sync_to_async` or the ORM's async methods, which keep both until the request ends.
    """

    give_up_at = time.monotonic() + LONGEST_QUEUE_S

    def call() -> T:
        if time.monotonic() > give_up_at:  # or each call of a backlog would wait out a silent database in its turn
            raise OperationalError(f"No thread was free for {LONGEST_QUEUE_S} s.")
        try:
            return function(*args, **kwargs)
        finally:
            release_connection()

    if asyncio.get_running_loop() in AsyncToSync.loop_thread_executors:
        # Sync code, such as Django's test client, started this loop, and its transaction is on its own thread.
        return await sync_to_async(call)()
    return await asyncio.get_running_loop().run_in_executor(_threads, call)
