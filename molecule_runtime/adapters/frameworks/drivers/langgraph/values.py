"""Stores a graph's values so that no large part is stored twice, as JSON in which secrets can be masked."""

import base64
import hashlib
import json
import math
from typing import Any

import ormsgpack
from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer

SMALL = 200  # characters of JSON that are not worth a name


class ValueStore:
    """Turns a value into a tree whose inner nodes are `[kind, content]`, and back.

    A large list, map or text is kept once as a part, `[kind, name of an earlier part that it extends, the rest]`,
    and is `["part", name]` wherever it occurs. So a list of messages costs its new messages only.
    """

    def __init__(self) -> None:
        self.serde = JsonPlusSerializer()
        self.parts: dict[str, list[Any]] = {}
        self._new: dict[str, list[Any]] = {}
        self._objects: dict[bytes, Any] = {}

    def put(self, value: Any) -> Any:
        form, data = self.serde.dumps_typed(value)
        return self._tree(self._decode(data) if form == "msgpack" else value)

    def take_new(self) -> dict[str, list[Any]]:
        """Return the parts made since the last call, which must be stored with the trees that use them."""
        new, self._new = self._new, {}
        return new

    def get(self, tree: Any) -> Any:
        """Rebuild the value of a tree. Raises `KeyError` when a part is missing."""
        return self.serde.loads_typed(("msgpack", _encode(self._value(tree))))

    def _decode(self, data: bytes) -> Any:
        return ormsgpack.unpackb(data, ext_hook=_Object, option=ormsgpack.OPT_NON_STR_KEYS)

    def _tree(self, value: Any) -> Any:
        match value:
            case _Object():
                key = hashlib.sha256(value.data).digest() + bytes([value.code])
                if key not in self._objects:  # most messages are those of the step before
                    self._objects[key] = ["object", [value.code, self._tree(self._decode(value.data))]]
                return self._objects[key]
            case dict():
                return self._share("map", [self._tree(item) for pair in value.items() for item in pair])
            case list() | tuple():
                return self._share("list", [self._tree(item) for item in value])
            case str() if len(value) > SMALL:
                return self._share("text", value.splitlines(keepends=True))
            case bytes() | bytearray():
                if value.isascii() and 0 not in value:
                    return ["ascii", self._tree(value.decode())]
                return ["bytes", self._tree(base64.b64encode(value).decode())]
            case float() if not (math.isfinite(value) and abs(value) < 1e15):  # JSON would refuse it, or make it an int
                return ["float", repr(value)]
        return value

    def _share(self, kind: str, items: list[Any]) -> Any:
        running, size, name, base, kept = hashlib.sha256(kind.encode()), 0, "", None, 0
        for count, item in enumerate(items, 1):
            written = json.dumps(item).encode()
            running.update(written + b",")
            size += len(written)
            if (name := running.hexdigest()[:20]) in self.parts:
                base, kept = name, count
        if size <= SMALL and kind != "text":
            return [kind, items]
        if name not in self.parts:
            rest = items[kept:]
            self.parts[name] = self._new[name] = [kind, base, "".join(rest) if kind == "text" else rest]
        return ["part", name]

    def _value(self, tree: Any) -> Any:
        if not isinstance(tree, list):
            return tree
        kind, content = tree
        if kind == "part":
            name, pieces = content, []
            while name:
                kind, name, rest = self.parts[name]
                pieces.append(rest)
            if kind == "text":
                return "".join(reversed(pieces))
            content = [item for piece in reversed(pieces) for item in piece]
        match kind:
            case "object":
                return ormsgpack.Ext(content[0], _encode(self._value(content[1])))
            case "ascii":
                return self._value(content).encode()
            case "bytes":
                return base64.b64decode(self._value(content))
            case "float":
                return float(content)
        items = [self._value(item) for item in content]
        if kind == "list":
            return items
        return {tuple(k) if isinstance(k, list) else k: v for k, v in zip(items[::2], items[1::2], strict=True)}


class _Object:
    """What LangGraph made of an instance of a class: a code, and MessagePack again."""

    def __init__(self, code: int, data: bytes) -> None:
        self.code, self.data = code, data


def _encode(value: Any) -> bytes:
    data: bytes = ormsgpack.packb(value, option=ormsgpack.OPT_NON_STR_KEYS)
    return data
