import asyncio
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


async def on_own_thread(function: Callable[[], T]) -> T:
    """Like `asyncio.to_thread`, but a call that never returns fills no pool and does not keep the process alive."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def work() -> None:
        try:
            outcome.set_result(function())
        except (StopIteration, KeyboardInterrupt) as error:  # one cannot pass through a future, the other ends the loop
            outcome.set_exception(RuntimeError(f"the code raised {type(error).__name__}"))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=[work], daemon=True).start()
    return await asyncio.wrap_future(outcome)
