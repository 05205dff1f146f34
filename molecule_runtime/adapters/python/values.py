"""Stores what a call returned or raised, so that code gets the same in the first turn as in a later one.

Values are pickled. Only a runner of the same agent reads them, where that agent's code runs anyway.
"""

import base64
import io
import pickle
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

from pydantic import BaseModel

from molecule_runtime.adapters.frameworks.named_texts import WORKDIR, NamedTexts
from molecule_runtime.kernel import Failure, Run
from molecule_runtime.kernel.ending import describe

LARGEST = 4 << 20  # bytes; every later turn reads them all


class Values:
    """Encodes values without the texts that must not be stored, or do not last: secrets, and the workdir's path.

    A name stands for each, and its present text is put back when the value is read.
    """

    def __init__(self, run: Run) -> None:
        self._texts, self._mask, self._workdir = NamedTexts(run), run.journal.mask, str(run.workdir)

    def encode(self, value: object) -> str:
        """Raises `Failure` if the value cannot be stored, or could not be read again."""
        try:
            data = self._dumps(value)
            self._loads(data)
        except Exception as error:
            advice = "Use plain data, or classes that are defined at the top level of a module."
            raise Failure(f"a {type(value).__name__} that cannot be stored ({describe(error)}). {advice}") from None
        if len(data) > LARGEST:
            advice = "Write it to a file, and return the file's name."
            raise Failure(f"{len(data):,} bytes, and the limit is {LARGEST:,}. {advice}")
        return base64.b64encode(data).decode()

    def decode(self, encoded: str) -> Any:
        return self._loads(base64.b64decode(encoded))

    def lasting(self, text: str) -> str:
        """Write a text as it is in every turn, although a secret has been changed or the workdir has moved."""
        return self._mask(text.replace(self._workdir, WORKDIR))

    def _dumps(self, value: object) -> bytes:
        _Pickler(written := io.BytesIO(), self._split).dump(value)
        return written.getvalue()

    def _loads(self, data: bytes) -> Any:
        return _Unpickler(io.BytesIO(data), self._join).load()

    def _split(self, value: object) -> tuple[Any, ...] | None:
        """Return a text's type and its parts, of which every second one is a name; or None if it needs no name."""
        if not isinstance(value, str | bytes | bytearray) or type(value) not in (str, bytes, bytearray):
            return None
        parts = self._texts.split(value if isinstance(value, str) else value.decode(errors="surrogateescape"))
        return (type(value), *parts) if parts[1:] else None

    def _join(self, split: tuple[Any, ...]) -> Any:
        kind, *parts = split
        text = self._texts.join(parts)
        return text if kind is str else kind(text.encode(errors="surrogateescape"))


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, split: Callable[[object], Any]) -> None:
        super().__init__(file, protocol=5)
        self.split = split

    def persistent_id(self, value: object) -> Any:
        return self.split(value)

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, PurePath):  # as one text, and not in parts
            return type(value), (str(value),)
        if isinstance(value, BaseModel) and type(value).__reduce_ex__ is object.__reduce_ex__:
            reduced = value.__reduce_ex__(5)
            return *reduced[:3], None, None, _restore_model
        if isinstance(value, BaseException) and type(value).__reduce__ is _builtin_base(type(value)).__reduce__:
            kept = isinstance(value, BaseExceptionGroup)  # its members come here in their turn
            arguments = tuple(each if kept or _can_pickle(each) else str(each) for each in value.__reduce__()[1])
            attributes = {name: each for name, each in vars(value).items() if _can_pickle(each)}
            return _restore_error, (type(value), arguments, attributes)
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, join: Callable[[Any], Any]) -> None:
        super().__init__(file)
        self.join = join

    def persistent_load(self, split: Any) -> Any:
        return self.join(split)


# Stored values name these two, so they keep their names and their module.


def _restore_model(model: BaseModel, state: dict[str, Any]) -> None:
    """Restore a pydantic model, with the defaults of the fields that its class has gained since."""
    model.__setstate__(state)
    for name, field in type(model).model_fields.items():
        if name not in vars(model) and not field.is_required():
            vars(model)[name] = field.get_default(call_default_factory=True, validated_data=vars(model))


def _restore_error(kind: type[BaseException], arguments: tuple[Any, ...], attributes: dict[str, Any]) -> BaseException:
    """Restore an exception without its own `__init__`, which seldom takes what it passed on."""
    base = _builtin_base(kind)
    error: BaseException = base.__new__(kind, *arguments)
    base.__init__(error, *arguments)
    vars(error).update(attributes)
    return error


def _builtin_base(kind: type[BaseException]) -> Any:
    return next(base for base in kind.__mro__ if base.__module__ == "builtins")


def _can_pickle(value: object) -> bool:
    try:
        pickle.loads(pickle.dumps(value))
    except Exception:
        return False
    return True
