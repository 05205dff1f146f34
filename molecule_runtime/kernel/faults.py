"""Decides which of the three kinds a fault is, for every runtime: passing, mendable, or the work's own."""

import errno
from collections.abc import Iterator

from molecule_runtime.kernel.ending import Failure, Mendable, Misdeployed, Reason, Stop, Unavailable, describe

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


def stop_for(error: BaseException) -> Stop:
    """Return the `Stop` that ends a turn when this error leaves its adapter."""
    detail = describe(error)
    if isinstance(error, Unavailable):
        return Stop(Reason.UNAVAILABLE, detail, retry_after=error.retry_after, cause=error.cause)
    if isinstance(error, Mendable):
        return Stop(Reason.MENDABLE, detail, cause=error.cause)
    if not isinstance(error, Failure) and any(map(_lies_in_the_machine, causes(error))):
        return Stop(Reason.MENDABLE, detail, cause=Misdeployed.cause)
    return Stop(Reason.ERROR, detail)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield the error, and those that it was raised from."""
    for _ in range(10):
        if error is not None:
            yield error
            error = error.__cause__


def _lies_in_the_machine(error: BaseException) -> bool:
    return isinstance(error, ImportError) or (isinstance(error, OSError) and error.errno in NO_ROOM)
