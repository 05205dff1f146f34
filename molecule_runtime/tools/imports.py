"""Tries the imports with which a tool's function opens, so that a missing package is found before the call begins."""

import ast
import inspect
import textwrap
from collections.abc import Callable
from itertools import takewhile
from typing import Any

from molecule_runtime.kernel.ending import Misdeployed, describe
from molecule_runtime.tools.threads import on_own_thread


class OpeningImports:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = inspect.unwrap(function)
        self.untried = _opening_imports(self.function)

    async def check(self) -> None:
        """Run the imports, until they have once succeeded. Raises `Misdeployed` if one is not to be found."""
        if self.untried:
            await on_own_thread(self._run)
            self.untried = []

    def _run(self) -> None:
        code = compile(ast.Module(self.untried, []), self.function.__code__.co_filename, "exec")
        try:
            exec(code, self.function.__globals__, {})
        except ImportError as error:
            raise Misdeployed(f"The tool {self.function.__name__} cannot run: {describe(error)}") from None


def _opening_imports(function: Callable[..., Any]) -> list[ast.stmt]:
    try:
        definition: Any = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
        body = definition.body[bool(ast.get_docstring(definition)) :]
    except (OSError, TypeError, SyntaxError, AttributeError):
        return []
    return list(takewhile(lambda statement: isinstance(statement, ast.Import | ast.ImportFrom), body))
