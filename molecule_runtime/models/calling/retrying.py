"""Tries a model again after its passing faults."""

import random
from collections.abc import Awaitable, Callable
from typing import TypeVar

from molecule_runtime.kernel import Run
from molecule_runtime.models.providers import Endpoint
from molecule_runtime.models.response.faults import Fault, Passing

T = TypeVar("T")

TRIES = 5
FIRST_WAIT_S = 0.5
LONGEST_WAIT_S = 15  # for a longer one the turn ends, which frees its slot


async def retrying(run: Run, endpoint: Endpoint, call: Callable[[], Awaitable[T]], tries: int = TRIES) -> T:
    """Call until it works. Raises the last `Passing` when the tries are used up, or the server asks for a long wait."""
    tried = 0
    while True:
        tried += 1
        try:
            return await call()
        except Fault as fault:
            run.flush()
            if fault.usage:
                await run.spend(endpoint.model, fault.usage, vendor=endpoint.vendor)
                fault.usage = None
            if not isinstance(fault, Passing) or tried >= tries or fault.retry_after > LONGEST_WAIT_S:
                raise
            wait = FIRST_WAIT_S * 2 ** (tried - 1) * random.uniform(0.75, 1.25)
            await run.back_off(max(fault.retry_after, wait), str(fault))
