"""Writes Python values as JSON in which secrets can be masked, and says how two of them differ.

A tree is a plain value, or `[kind, *parts]`. An object is taken apart as `pickle` would do it.
"""

import copy
import json
import math
import pkgutil
import string
import types
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePath
from typing import Any
from urllib.parse import quote_from_bytes, unquote_to_bytes

from crewai import Agent, BaseLLM, Crew, Flow, Task

from molecule_runtime.kernel.ending import Misdeployed, describe

Tree = Any
Change = list[Any]  # `[path, verb, tree]`

_LIVE = (Agent, BaseLLM, Crew, Flow, Task)  # they hold keys and connections
_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_READABLE = string.punctuation.replace("%", " ")


def encode(value: Any) -> Tree:
    """Return a value's tree. That of one that cannot be stored only tells it from others."""
    try:
        return _tree(value)
    except Exception:  # from any class's own way of being pickled
        return ["unstorable", type(value).__name__, str(id(value))]


def is_storable(tree: Tree) -> bool:
    return _kind(tree) != "unstorable"


def decode(tree: Tree) -> Any:
    try:
        return _value(tree)
    except Exception as error:
        raise Misdeployed(f"A stored value no longer fits the agent's code: {describe(error)}") from None


def changes(old: Tree, new: Tree, path: tuple[Any, ...] = ()) -> Iterator[Change]:
    """Yield what makes `new` of `old`. Additions stay additions, so that those of parallel methods combine."""
    if old == new and json.dumps(old) == json.dumps(new):  # True is not 1
        return
    kind = _kind(new) if _kind(old) == _kind(new) else ""
    if kind == "dict":
        before, after = _by_key(old), _by_key(new)
        yield from ([[*path, key], "drop", None] for key in before if key not in after)
        for key, tree in after.items():
            yield from changes(before[key], tree, (*path, key)) if key in before else [[[*path, key], "set", tree]]
    elif kind in ("list", "tuple", "object") and len(old) == len(new):
        for position, pair in enumerate(zip(old, new, strict=True)):
            yield from changes(*pair, (*path, position))
    elif kind in ("list", "str") and old and new[: len(old)] == old:
        yield [list(path), "add", new[len(old) :]]
    elif kind == "set" and all(item in new for item in old):
        yield [list(path), "add", [item for item in new if item not in old]]
    elif kind == "int":
        yield [list(path), "add", new - old]
    else:
        yield [list(path), "set", new]


def changed(tree: Tree, change: Change) -> Tree:
    """Return a tree with a change made to it."""
    path, verb, operand = change
    if not path:
        return tree + operand if verb == "add" else operand
    step, inner = path[0], [path[1:], verb, operand]
    with suppress(LookupError, TypeError):  # it lies in what an unfinished method had added
        if isinstance(step, int):
            return [*tree[:step], changed(tree[step], inner), *tree[step + 1 :]]
        items = _by_key(tree)
        if verb == "drop" and not path[1:]:
            del items[step]
        else:
            items[step] = changed(items[step] if path[1:] else items.get(step, type(operand)()), inner)
        return ["dict", *([json.loads(key), item] for key, item in items.items())]
    return tree


def _by_key(tree: Tree) -> dict[str, Tree]:
    return {json.dumps(key): item for key, item in tree[1:]}


def _kind(tree: Tree) -> str:
    return str(tree[0]) if isinstance(tree, list) else type(tree).__name__


def _tree(value: Any) -> Tree:
    kind = type(value)
    if value is None or kind in (str, bool, int):
        return value
    if kind is float:  # JSON would refuse it, or make it an int
        return value if math.isfinite(value) and abs(value) < 1e15 else ["float", repr(value)]
    if kind is bytes:
        return ["bytes", quote_from_bytes(value, _READABLE)]
    if kind is dict:  # copied at once, since another thread may change it
        return ["dict", *([_tree(key), _tree(item)] for key, item in list(value.items()))]
    if kind in _SEQUENCES.values():
        items = [_tree(item) for item in list(value)]
        return [kind.__name__, *(items if kind in (list, tuple) else sorted(items, key=json.dumps))]
    if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
        pkgutil.resolve_name(name := f"{value.__module__}:{value.__qualname__}")
        return ["name", name]
    if isinstance(value, _LIVE) or isinstance(reduced := value.__reduce_ex__(4), str):
        raise TypeError(kind)
    if isinstance(value, PurePath):  # as one text, in which the workdir's path can be found
        reduced = kind, (str(value),)
    make, arguments, state, listed, pairs = (*reduced, None, None, None)[:5]
    return ["object", *map(_tree, (make, arguments, state, list(listed or ()), list(pairs or ())))]


def _value(tree: Tree) -> Any:
    match tree:
        case ["float", text]:
            return float(text)
        case ["bytes", text]:
            return unquote_to_bytes(text)
        case ["name", name]:
            return pkgutil.resolve_name(name)
        case ["dict", *pairs]:
            return {_value(key): _value(item) for key, item in pairs}
        case ["object", *parts]:
            return copy._reconstruct(None, None, *map(_value, parts))  # type: ignore[attr-defined]
        case [kind, *items]:
            return _SEQUENCES[kind](map(_value, items))
    return tree
