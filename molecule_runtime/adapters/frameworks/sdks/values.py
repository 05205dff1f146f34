"""Stores what a tool returns, and what it changes in its context, as JSON that gives the same types back."""

import dataclasses
import functools
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from pydantic import TypeAdapter

TYPE = "$type"


def pack(value: Any) -> Any:
    """Write a value as JSON. Raises for one that has no such form, such as a connection."""
    kind: type = type(value)
    if value is None or kind in (str, int, float, bool):
        return value
    if kind is list:
        return list(map(pack, value))
    if kind is dict and all(isinstance(key, str) and key != TYPE for key in value):
        return {key: pack(item) for key, item in value.items()}
    if isinstance(value, Iterator):
        raise TypeError("Reading an iterator would use it up.")
    written = _adapter(kind).dump_python(value, mode="json", by_alias=True, round_trip=True, warnings=False)
    return {TYPE: f"{kind.__module__}:{kind.__qualname__}", "value": written}


def unpack(packed: Any) -> Any:
    """Make the value again. One whose class has gone, or has changed too much, stays plain JSON."""
    if isinstance(packed, list):
        return list(map(unpack, packed))
    if not isinstance(packed, dict):
        return packed
    if TYPE not in packed:
        return {key: unpack(item) for key, item in packed.items()}
    module, _, name = packed[TYPE].partition(":")
    with suppress(Exception):
        kind: Any = functools.reduce(getattr, name.split("."), sys.modules[module])
        return _adapter(kind).validate_python(packed["value"])
    return packed["value"]


def fields_of(context: Any) -> dict[str, Any]:
    """Pack those fields of a context that can be packed."""
    if dataclasses.is_dataclass(context):
        fields = {field.name: getattr(context, field.name, None) for field in dataclasses.fields(context)}
    else:
        fields = dict(context if isinstance(context, dict) else getattr(context, "__dict__", {}))
    packed: dict[str, Any] = {}
    for name, value in fields.items():
        with suppress(Exception):
            packed |= {name: pack(value)} if isinstance(name, str) else {}
    return packed


def set_fields(context: Any, packed: Mapping[str, Any]) -> None:
    for name, value in packed.items():
        if isinstance(context, dict):
            context[name] = unpack(value)
        else:
            with suppress(AttributeError):  # the context is no longer of the class that it was
                object.__setattr__(context, name, unpack(value))


@functools.cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)
