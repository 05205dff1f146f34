"""The `@step` decorator."""

import asyncio
import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from contextvars import Context, copy_context
from dataclasses import dataclass
from typing import Any, ParamSpec, TypedDict, TypeVar, Unpack, overload

from molecule_runtime.adapters.frameworks import secret_faults
from molecule_runtime.adapters.frameworks.steps import active
from molecule_runtime.adapters.python import arguments, outcomes, strands
from molecule_runtime.adapters.python.execution import AGAIN, Outcome, Scope, settle
from molecule_runtime.adapters.python.strands import Strand
from molecule_runtime.kernel import Stop
from molecule_runtime.kernel.faults import stop_for
from molecule_runtime.kernel.tool import Pending, Tool, current_call
from molecule_runtime.kernel.transcript import PlacedCall, Result

P = ParamSpec("P")
T = TypeVar("T")

TIMEOUT_SLACK_S = 5  # before the kernel ends a turn whose step has not raised `TimeoutError`, as its loop is blocked


class Options(TypedDict, total=False):
    name: str
    idempotent: bool
    timeout: float | None
    needs_approval: bool


@overload
def step(function: Callable[P, T], /, **options: Unpack[Options]) -> Callable[P, T]: ...
@overload
def step(label: str = "", /, **options: Unpack[Options]) -> Callable[[Callable[P, T]], Callable[P, T]]: ...
@overload
def step(label: str, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T: ...
@overload
def step(function: Callable[..., T], first: Any, /, *args: Any, **kwargs: Any) -> T: ...
def step(*args: Any, **kwargs: Any) -> Any:
    """Make a function, sync or async, a step: once a call has finished, its value or its exception is kept for good.

    `step("name", function, *args)` and `step(function, *args)` make the call at once. Outside a turn of the runtime
    `python`, a step is the plain function.

    Args:
        name: What the record knows it by, in place of the function's name.
        idempotent: A call that a crash cut short is run again. If not, it raises `OutcomeUnknown`. This is true
            unless the step needs approval.
        timeout: Seconds after which a call raises `TimeoutError`. It takes the place of the agent's idle timeout.
        needs_approval: Each call waits for a person's yes, and raises `ToolError` if it is denied.
    """
    named = bool(args) and isinstance(args[0], str)
    options: dict[str, Any] = {"name": args[0]} if named else {}
    if not args[named:]:
        return _Step(**options | kwargs).decorate
    function, *given = args[named:]
    if not callable(function):
        raise TypeError(
            f"A step needs a function, not a {type(function).__name__}. Pass the function, and not its call."
        )
    if not (named or given or kwargs.keys() - Options.__optional_keys__):
        return _Step(**kwargs).decorate(function)
    options |= {key: kwargs.pop(key) for key in Options.__optional_keys__ & kwargs.keys() if not _takes(function, key)}
    return _Step(**options).decorate(function)(*given, **kwargs)


def _takes(function: Callable[..., Any], keyword: str) -> bool:
    try:
        return keyword in inspect.signature(function).parameters
    except ValueError:
        return False


def is_async(function: Callable[..., Any]) -> bool:
    """Tell whether a call returns a coroutine, also through a partial, a decorator or an object's `__call__`."""
    return any(map(inspect.iscoroutinefunction, (function, inspect.unwrap(function), type(function).__call__)))


@dataclass(frozen=True)
class _Step:
    name: str = ""
    idempotent: bool | None = None
    timeout: float | None = None
    needs_approval: bool = False

    def __post_init__(self) -> None:
        if self.timeout is not None and not self.timeout > 0:
            raise ValueError("A step's timeout must be a positive number of seconds")

    def decorate(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError(f"The step {function.__name__} must return its result, not yield it")

        @functools.wraps(function)
        def blocking(*args: Any, **kwargs: Any) -> Any:
            bound = functools.partial(function, *args, **kwargs)
            return _Call(self, strand, bound).run() if (strand := strands.current()) else bound()

        @functools.wraps(function)
        async def awaited(*args: Any, **kwargs: Any) -> Any:
            bound = functools.partial(function, *args, **kwargs)
            return await (_Call(self, strand, bound).arun() if (strand := strands.current()) else bound())

        return awaited if is_async(function) else blocking


class _Call:
    """One call of a step. The kernel records it as it does a tool's, but its code runs where it was called."""

    def __init__(self, step: _Step, strand: Strand, bound: "functools.partial[Any]") -> None:
        self.step, self.strand, self.bound, self.execution = step, strand, bound, strand.execution
        self.name = step.name or getattr(bound.func, "__name__", type(bound.func).__name__)
        self.idempotent = not step.needs_approval if step.idempotent is None else step.idempotent
        self.begun: futures.Future[Scope | None] = futures.Future()  # None if its code is not to run
        self.ended: futures.Future[Result] = futures.Future()
        self.outcome: futures.Future[Outcome] = futures.Future()
        self.outcome.add_done_callback(lambda _: settle(self.begun.set_result, None))
        self.error: BaseException | None = None

    def run(self) -> Any:
        with self._submitted(blocking=True):
            if scope := self.begun.result():
                with self._running(scope):
                    self._returned(scope, self._on_a_thread() if self.step.timeout else self.bound())
            return outcomes.unpack(self.execution, self.outcome.result(), self.error)

    async def arun(self) -> Any:
        begun = asyncio.wrap_future(self.begun)
        with self._submitted(blocking=False):
            if scope := await begun:
                recorded = asyncio.wrap_future(self.outcome)
                with self._running(scope):
                    self._returned(scope, await self._within_timeout())
                await recorded
            return outcomes.unpack(self.execution, self.outcome.result(), self.error)

    @contextmanager
    def _submitted(self, *, blocking: bool) -> Iterator[None]:
        function = self.bound.func
        named = arguments.by_name(function, self.bound.args, self.bound.keywords)
        call = self.strand.call("step", self.name, named, arguments.without_names(function, named))
        self.strand.submit(call, self._make, self.outcome, blocking=blocking)
        try:
            yield
        finally:
            self.outcome.cancel()
            settle(self.ended.set_exception, Pending("its code was cut short"))  # so it is left without a result

    async def _make(self, call: PlacedCall) -> Result:
        async def invoke(_: dict[str, Any]) -> Result:
            key = call.id.partition(AGAIN)[0]  # when it is made anew, what it had finished still counts
            settle(self.begun.set_result, Scope(key, self.name, self.strand.scope, self.idempotent, current_call()))
            return await asyncio.wrap_future(self.ended)

        timeout, approval = self.step.timeout and self.step.timeout + TIMEOUT_SLACK_S, self.step.needs_approval
        tool = Tool(self.name, "", {}, invoke, idempotent=self.idempotent, timeout=timeout, needs_approval=approval)
        return await self.execution.call_tool(call, tool)

    @contextmanager
    def _running(self, scope: Scope) -> Iterator[None]:
        """Run the step's code as a strand of its own, and hand the kernel what it raises."""
        try:
            with Strand(self.execution, scope).entered(), strands.setting(active, None):
                yield
        except Stop as stop:
            settle(self.ended.set_exception, stop)
        except (Exception, SystemExit) as error:
            lacks_a_key = isinstance(error, Exception) and secret_faults.missing(error)
            self.error, fault = error, stop_for(lacks_a_key or self.execution.run.agent.explain(error))
            if self.idempotent and not fault.reason.final and not outcomes.calls_behind(error):
                settle(self.ended.set_exception, fault)  # as with a tool, a later turn tries again
            else:
                self._end(scope, outcomes.raised(self.execution, self.name, error))

    def _returned(self, scope: Scope, value: object) -> None:
        if inspect.iscoroutine(value):
            value.close()
            raise TypeError(f"The step {self.name} returned a coroutine. Make the async function itself the step.")
        self._end(scope, outcomes.returned(self.execution, self.name, value))

    def _end(self, scope: Scope, result: Result) -> None:
        if scope.id in self.execution.stopped_steps:  # its code has swallowed the `Stop`
            settle(self.ended.set_exception, self.execution.stop)
        settle(self.ended.set_result, result)

    async def _within_timeout(self) -> Any:
        try:
            async with asyncio.timeout(self.step.timeout) as limit:
                return await self.bound()
        except TimeoutError:
            if limit.expired():
                raise self._timed_out() from None
            raise

    def _on_a_thread(self) -> Any:
        """Run the code where it can be left behind. It ends with its runner, after this turn."""
        outcome: futures.Future[Any] = futures.Future()

        def work() -> None:
            try:
                outcome.set_result(self.bound())
            except BaseException as error:
                outcome.set_exception(error)

        thread = threading.Thread(target=copy_context().run, args=[work], daemon=True)
        Context().run(thread.start)  # it is the step's first strand, and not a new one
        if futures.wait([outcome], self.step.timeout).done:
            return outcome.result()
        self.execution.retire_runner()
        raise self._timed_out()

    def _timed_out(self) -> TimeoutError:
        return TimeoutError(f"The step {self.name} ran past its timeout of {self.step.timeout:g}s.")
