"""The `@tool` decorator."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, overload

from molecule_runtime.kernel.tool import Tool
from molecule_runtime.tools.threads import on_own_thread


@dataclass(frozen=True, kw_only=True)
class FunctionTool(Tool):
    """A tool made by `@tool`. Other tools and tests can still call it as the function that it was."""

    function: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


@overload
def tool(function: Callable[..., Any], /) -> FunctionTool: ...
@overload
def tool(
    *, idempotent: bool = False, timeout: float | None = None, needs_approval: bool = False
) -> Callable[[Callable[..., Any]], FunctionTool]: ...
def tool(
    function: Callable[..., Any] | None = None,
    /,
    *,
    idempotent: bool = False,
    timeout: float | None = None,
    needs_approval: bool = False,
) -> FunctionTool | Callable[[Callable[..., Any]], FunctionTool]:
    """Make a function, sync or async, a tool that its signature and docstring describe.

    Args:
        idempotent: A call that a crash cut short may be run again.
        timeout: Seconds that a call may be silent, in place of the agent's idle timeout.
        needs_approval: Each call waits for a person's yes.
    """
    # Imported here, so that a runner whose agent has no such tools never loads the docstring parser.
    from molecule_runtime.tools.imports import OpeningImports
    from molecule_runtime.tools.signature import Signature

    if timeout is not None and not timeout > 0:
        raise ValueError("A tool's timeout must be a positive number of seconds")

    def decorate(function: Callable[..., Any]) -> FunctionTool:
        signature = Signature(function)

        async def invoke(arguments: dict[str, Any]) -> Any:
            call = functools.partial(function, **signature.validate(arguments))
            value = call() if inspect.iscoroutinefunction(function) else await on_own_thread(call)
            return await value if inspect.isawaitable(value) else value

        return FunctionTool(
            name=function.__name__,
            description=signature.description,
            parameters=signature.schema,
            invoke=invoke,
            idempotent=idempotent,
            timeout=timeout,
            needs_approval=needs_approval,
            prepare=OpeningImports(function).check,
            function=function,
        )

    return decorate if function is None else decorate(function)
