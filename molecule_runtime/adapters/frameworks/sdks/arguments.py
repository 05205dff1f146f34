"""Makes the arguments of an agent's run, such as its `deps`, from the keys of `runtime_config` with those names."""

import dataclasses
import inspect
import re
from contextlib import AbstractAsyncContextManager, AbstractContextManager, AsyncExitStack, suppress
from typing import Any

from pydantic import PydanticUserError, TypeAdapter

from molecule_runtime.adapters.base import import_agent_code
from molecule_runtime.adapters.frameworks.sdks import calls
from molecule_runtime.adapters.frameworks.steps import UNLIMITED
from molecule_runtime.config.projects.modules.arguments import ARGUMENTS
from molecule_runtime.kernel import Run
from molecule_runtime.kernel.ending import Misdeployed, describe
from molecule_runtime.spec import RuntimeConfig

CODE = re.compile(r"(\w+(?:\.\w+)*):([A-Za-z_(\[{].*)", re.S)  # module:expression


async def read(run: Run, runtime: str, opened: AsyncExitStack) -> dict[str, Any]:
    """Return those that are set. A context manager that a function gives is entered, and left with `opened`."""
    given = run.spec.runtime_config.model_dump()  # a copy, since tools may change it
    return {name: await _evaluate(run, name, given[name], opened) for name in ARGUMENTS[runtime] if name in given}


def default_limit(run: Run) -> int:
    """Return the limit on model calls of an agent that sets none: our usual one, unless the critic counts them."""
    return RuntimeConfig().max_steps if run.spec.runtime_config.max_steps == UNLIMITED else UNLIMITED


def context_for(run: Run, name: str, kind: Any, arguments: dict[str, Any]) -> Any:
    """Make what tools are given beside their arguments, as the conversation so far has left it."""
    given = arguments.get(name, {})
    if not isinstance(kind, type) or kind in (object, type(None), Any):
        given = arguments.get(name)
    elif isinstance(given, dict):
        try:
            given = _build(kind, given)
        except (TypeError, ValueError) as error:
            raise Misdeployed(
                f"The agent needs a {kind.__name__}. Set runtime_config.{name} to its value, or to a function that "
                f"makes one, as module:function. {describe(error)}"
            ) from None
    calls.restore(given, run.history)
    return given


def _build(kind: type, fields: dict[str, Any]) -> Any:
    if kind in (str, int, float, bool):
        raise TypeError("It has no default.")
    if dataclasses.is_dataclass(kind):
        kind(**fields)  # names a field that is missing or unknown
        with suppress(PydanticUserError):  # it has a field of a type that cannot be checked
            return TypeAdapter(kind).validate_python(fields)
    return kind(**fields)


async def _evaluate(run: Run, name: str, given: Any, opened: AsyncExitStack) -> Any:
    if not (isinstance(given, str) and (code := CODE.fullmatch(given))):
        return given
    module = import_agent_code(code[1], run.spec)
    try:
        value = eval(code[2], vars(module))
        if inspect.isroutine(value):
            value = value()
            if isinstance(value, AbstractAsyncContextManager):
                return await opened.enter_async_context(value)
            if isinstance(value, AbstractContextManager):
                return opened.enter_context(value)
        return await value if inspect.isawaitable(value) else value
    except Exception as error:
        raise Misdeployed(f"runtime_config.{name} cannot be made in {code[1]}: {describe(error)}") from error
