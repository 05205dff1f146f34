"""What a model is told about a function, and the check of the arguments that it sends."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import docstring_parser
from pydantic import TypeAdapter, ValidationError

from molecule_runtime.kernel.ending import Failure


class Signature:
    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError("@tool takes its options by keyword, and its name from the function")
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError(f"The tool {function.__name__} must return its result, not yield it")
        for parameter in inspect.signature(function).parameters.values():
            if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL):
                raise TypeError(f"The tool {function.__name__} must take {parameter} by name")

        @functools.wraps(function)
        def collect(**arguments: Any) -> dict[str, Any]:
            return arguments

        self._adapter: TypeAdapter[dict[str, Any]] = TypeAdapter(collect)  # type: ignore[arg-type]
        self.schema = self._adapter.json_schema()
        for described in self.schema["properties"].values():
            described.pop("title", None)

        docstring = docstring_parser.parse(inspect.getdoc(function) or "")
        for documented in docstring.params:
            if documented.description and documented.arg_name in self.schema["properties"]:
                self.schema["properties"][documented.arg_name].setdefault("description", documented.description)
        returns = docstring.returns.description if docstring.returns else None
        parts = [(docstring.description or "").strip(), returns and f"Returns: {returns}"]
        self.description = "\n\n".join(filter(None, parts))

    def validate(self, arguments: dict[str, Any]) -> dict[str, Any]:
        try:
            return self._adapter.validate_python(arguments)
        except ValidationError as error:
            problems = "; ".join(f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors())
            raise Failure(f"The arguments are not valid. {problems}.") from None
