"""Makes a pool's futures complete in the same order in every turn.

Tasks do so by themselves, since outcomes are given back in their order. Threads race each other after that.
"""

import functools
from collections.abc import Iterable, Iterator
from concurrent import futures
from typing import Any

from molecule_runtime.adapters.frameworks.patching import Hook, around
from molecule_runtime.adapters.python import strands
from molecule_runtime.adapters.python.steps import step


@functools.cache
def record_order() -> None:
    """Hook `as_completed`, so that each future that it gives the function is a step."""

    @around(futures, "as_completed")
    def as_completed(original: Hook, fs: Iterable[futures.Future[Any]], timeout: float | None = None) -> Any:
        if (strand := strands.current()) is None or strand.scope.outer:  # inside a step, it is mostly a library's
            return original(fs, timeout)
        jobs = list(dict.fromkeys(fs))
        return _in_recorded_order(jobs, original(jobs, timeout))


def _in_recorded_order(jobs: list[futures.Future[Any]], done: Iterator[futures.Future[Any]]) -> Iterator[Any]:
    left = {job: number for number, job in enumerate(jobs)}
    for first in done:
        while first in left:
            job = jobs[step("as_completed", lambda: left[first])]  # noqa: B023
            futures.wait([job])
            del left[job]
            yield job
