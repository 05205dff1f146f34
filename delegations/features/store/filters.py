"""Matches the values of items against a filter, in LangGraph's terms."""

import operator
from collections.abc import Callable
from typing import Any

from workspaces.errors import Refused

ORDERINGS: dict[str, Callable[[Any, Any], bool]] = {
    "$gt": operator.gt,
    "$gte": operator.ge,
    "$lt": operator.lt,
    "$lte": operator.le,
}


def matches(value: dict[str, Any], wanted: dict[str, Any]) -> bool:
    return all(_fits(value.get(name), each) for name, each in wanted.items())


def _fits(value: Any, wanted: Any) -> bool:
    if isinstance(wanted, dict):
        if any(name.startswith("$") for name in wanted):
            return all(_compare(value, name, other) for name, other in wanted.items())
        return isinstance(value, dict) and matches(value, wanted)
    if isinstance(wanted, list):
        return isinstance(value, list) and len(value) == len(wanted) and all(map(_fits, value, wanted))
    return bool(value == wanted)


def _compare(value: Any, name: str, other: Any) -> bool:
    if name in ("$eq", "$ne"):
        return bool(value == other) is (name == "$eq")
    if name not in ORDERINGS:
        raise Refused(f"A filter has no operator {name}; it has $eq, $ne, {', '.join(ORDERINGS)}.")
    try:
        return ORDERINGS[name](float(value), float(other))
    except (TypeError, ValueError, OverflowError):  # such as dates, or a field that is absent
        return isinstance(value, str) and isinstance(other, str) and ORDERINGS[name](value, other)
