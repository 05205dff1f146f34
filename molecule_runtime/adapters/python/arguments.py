"""Writes a call's arguments as JSON that is the same whenever the code passes the same."""

import dataclasses
import inspect
import math
from collections import deque
from collections.abc import Callable, Mapping, Set
from contextlib import suppress
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from pathlib import PurePath
from typing import Any
from uuid import UUID

from pydantic import BaseModel

AS_TEXT = (Enum, PurePath, UUID, Decimal, Fraction, date, time, timedelta, complex, range, float)


def by_name(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Name the arguments of a call, in the order of the parameters. Raises `TypeError` as the call would.

    A method's own object is left out, since its steps may change it.
    """
    try:
        signature = inspect.signature(function)
    except ValueError:  # some functions in C have none
        return {"args": args, **kwargs}
    named = dict(signature.bind(*args, **kwargs).arguments)
    return {name: value for name, value in named.items() if name not in ("self", "cls")}


def without_names(function: Callable[..., Any], named: dict[str, Any]) -> object:
    """Put the position of each parameter for its name, so that it may be renamed."""
    try:
        return [(n, named[name]) for n, name in enumerate(inspect.signature(function).parameters) if name in named]
    except ValueError:
        return named


def inside(function: Callable[..., Any]) -> list[object]:
    """List the texts and numbers that a lambda holds, which stand for its arguments."""
    held = [*function.__code__.co_consts, *(function.__defaults__ or ())]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the variable has no value yet
            held.append(cell.cell_contents)
    return [value for value in held if isinstance(value, str | int | float)]


def plain(value: object, lasting: Callable[[str], str], outer: tuple[int, ...] = ()) -> Any:
    """Write data as JSON values. Of anything else, such as a client or a file, only the type is told."""

    def inner(item: object) -> Any:
        return plain(item, lasting, (*outer, id(value)))

    match value:
        case str():
            return lasting(value)
        case None | int():
            return value
        case float() if math.isfinite(value):
            return value
        case bytes() | bytearray():
            return lasting(value.decode(errors="backslashreplace"))
        case _ if isinstance(value, AS_TEXT):
            return lasting(str(value))
        case _ if id(value) in outer:
            return "…"
        case Mapping():
            items = ((str(inner(key)), inner(item)) for key, item in list(value.items()))
            return dict(sorted(items, key=lambda item: item[0]) if outer else items)
        case list() | tuple() | deque():
            return [inner(item) for item in value]
        case Set():
            return sorted(map(inner, value), key=repr)
        # Defaults are left out, so that a class may gain a field.
        case BaseModel():
            return inner({name: item for name, item in value if name in value.model_fields_set})
        case _ if dataclasses.is_dataclass(value) and not isinstance(value, type):
            fields = ((field, inner(getattr(value, field.name, None))) for field in dataclasses.fields(value))
            return {field.name: item for field, item in fields if not _is_default(field, item, inner)}
    return f"<{type(value).__name__}>"


def _is_default(field: "dataclasses.Field[Any]", written: Any, write: Callable[[object], Any]) -> bool:
    if field.default_factory is not dataclasses.MISSING:
        return written in ([], {})
    return field.default is not dataclasses.MISSING and bool(write(field.default) == written)
