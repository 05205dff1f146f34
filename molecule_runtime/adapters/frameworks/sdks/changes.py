"""Writes how one JSON value differs from another, so that a value that grows is not stored whole at each step."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

Change = tuple[list[str | int], Any]  # a path, and the value that is put there


def between(old: Any, new: Any, path: list[str | int]) -> Iterator[Change]:
    """Yield the changes that make `new` of `old`, which is at `path`."""
    if isinstance(old, dict) and isinstance(new, dict) and list(old) == list(new)[: len(old)]:
        for key, value in new.items():
            yield from between(old[key], value, [*path, key]) if key in old else [([*path, key], value)]
    elif isinstance(old, list) and isinstance(new, list) and len(old) <= len(new):
        for n, value in enumerate(new):
            yield from between(old[n], value, [*path, n]) if n < len(old) else [([*path, n], value)]
    elif old != new or type(old) is not type(new):
        yield path, new


def apply(fields: dict[str, Any], changes: Iterable[Change]) -> None:
    for (*path, last), value in changes:
        with suppress(LookupError, TypeError):  # a call beside it has replaced what it changed
            place: Any = fields
            for key in path:
                place = place[key]
            if isinstance(place, list) and last == len(place):
                place.append(None)
            place[last] = copy.deepcopy(value)
