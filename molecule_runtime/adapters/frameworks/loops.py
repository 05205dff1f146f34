"""Runs frameworks on an event loop of their own, so that a node that blocks does not hold up the kernel."""

import asyncio
import functools
import threading
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from molecule_runtime.tools.threads import on_own_thread

T = TypeVar("T")
Awaited = Callable[..., Awaitable[Any]]


@functools.cache
def framework_loop() -> asyncio.AbstractEventLoop:
    """Return the process's one such loop: frameworks keep their connections from one turn to the next."""
    loop = asyncio.new_event_loop()

    def serve() -> None:
        while True:
            with suppress(SystemExit, KeyboardInterrupt):  # whoever awaits the task that raised it is told
                loop.run_forever()

    threading.Thread(target=serve, name="framework", daemon=True).start()
    return loop


async def run_on(loop: asyncio.AbstractEventLoop, work: Coroutine[Any, Any, T]) -> T:
    """Await work on another loop. The context, the outcome and a cancel all pass across."""
    return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))


def on_this_loop(function: Callable[..., Coroutine[Any, Any, Any]]) -> Awaited:
    """Wrap an async function for the kernel's loop to await, while it runs on the loop that is running now."""
    loop = asyncio.get_running_loop()
    return lambda *args, **kwargs: run_on(loop, function(*args, **kwargs))


def on_a_thread(function: Callable[..., Any]) -> Awaited:
    """Wrap a function that blocks for the kernel's loop to await."""
    return lambda *args, **kwargs: on_own_thread(functools.partial(function, *args, **kwargs))
