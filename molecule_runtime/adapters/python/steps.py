"""The `@step` decorator."""

import asyncio
import functools
import inspect
import linecache
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from contextvars import Context, copy_context
from dataclasses import dataclass
from types import FrameType
from typing import Any, ParamSpec, TypedDict, TypeVar, Unpack, overload

from molecule_runtime.adapters.frameworks import secret_faults
from molecule_runtime.adapters.frameworks.steps import active
from molecule_runtime.adapters.python import arguments, hints, outcomes, strands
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

    `step("name", function, *args)`, `step(function, *args)` and `step(lambda: ...)` make the call at once. Outside a
    turn of the runtime `python`, a step is the plain function.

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
        if unknown := kwargs.keys() - Options.__optional_keys__:
            raise TypeError(f"A step has no option {min(unknown)}. {hints.STEP}")
        return _Step(**options | kwargs).decorate
    function, *given = args[named:]
    if not callable(function):
        raise TypeError(f"A step needs a function, not a {type(function).__name__}. {hints.STEP}")
    if not (named or given or kwargs.keys() - Options.__optional_keys__) and not _is_a_whole_call(function):
        wrapped = _Step(**kwargs).decorate(function)
        if (strand := strands.current()) and _needs_no_argument(function) and not _decorates(sys._getframe(1)):
            strand.execution.uncalled[wrapped] = _name_of(function)
        return wrapped
    options |= {key: kwargs.pop(key) for key in Options.__optional_keys__ & kwargs.keys() if not _takes(function, key)}
    return _Step(**options).decorate(function)(*given, **kwargs)


def _takes(function: Callable[..., Any], keyword: str) -> bool:
    try:
        return keyword in inspect.signature(function).parameters
    except ValueError:
        return False


def _is_a_whole_call(function: Callable[..., Any]) -> bool:
    """Tell a lambda or a partial that stands for one call from a function that is to be called later."""
    if _is_lambda(function):
        return _needs_no_argument(function) and not function.__code__.co_flags & inspect.CO_VARARGS
    return isinstance(function, functools.partial) and _needs_no_argument(function)


def _needs_no_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    except ValueError:  # some functions in C have no signature
        pass
    return True


def _decorates(caller: FrameType) -> bool:
    return linecache.getline(caller.f_code.co_filename, caller.f_lineno).lstrip().startswith("@")


def _is_lambda(function: Callable[..., Any]) -> bool:
    return getattr(function, "__name__", "") == "<lambda>"


def _name_of(function: Callable[..., Any]) -> str:
    """Name a step that was given no name. A lambda goes by the names that it uses, or all would be taken for one."""
    if isinstance(function, functools.partial):
        return _name_of(function.func)
    if _is_lambda(function):
        code = inspect.unwrap(function).__code__
        return f"lambda({', '.join([*code.co_names, *code.co_freevars])})"
    return getattr(function, "__name__", type(function).__name__)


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

        def prepare(bound: "functools.partial[Any]") -> "_Call | None":
            if strand := strands.current():
                strand.execution.uncalled.pop(wrapped, None)
                return _Call(self, strand, bound)
            strands.warn_if_unfollowed(self.name or _name_of(function))
            return None

        @functools.wraps(function)
        def blocking(*args: Any, **kwargs: Any) -> Any:
            bound = functools.partial(function, *args, **kwargs)
            return call.run() if (call := prepare(bound)) else bound()

        @functools.wraps(function)
        async def awaited(*args: Any, **kwargs: Any) -> Any:
            bound = functools.partial(function, *args, **kwargs)
            return await (call.arun() if (call := prepare(bound)) else bound())

        wrapped = awaited if is_async(function) else blocking
        return wrapped


class _Call:
    """One call of a step. The kernel records it as it does a tool's, but its code runs where it was called."""

    def __init__(self, step: _Step, strand: Strand, bound: "functools.partial[Any]") -> None:
        self.step, self.strand, self.bound, self.execution = step, strand, bound, strand.execution
        self.name = step.name or _name_of(bound.func)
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
        identity = arguments.without_names(function, named)
        if _is_lambda(function) and not self.step.name:
            named["values"] = arguments.inside(inspect.unwrap(function))
            identity = identity, named["values"]
        call = self.strand.call("step", self.name, named, identity)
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
            raise TypeError(
                f"The step {self.name} returned a coroutine. "
                'Give it the async function itself: await step("name", async_function, *args).'
            )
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
