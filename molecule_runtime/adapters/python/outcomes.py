"""Makes a `Result` of what a call returned or raised, and returns or raises that again for the code."""

from collections.abc import Iterator
from typing import Any

from molecule_runtime.adapters.python import arguments, strands
from molecule_runtime.adapters.python.errors import OutcomeUnknown, ToolError
from molecule_runtime.adapters.python.execution import Execution, Outcome
from molecule_runtime.kernel import Failure, Mendable
from molecule_runtime.kernel.ending import describe
from molecule_runtime.kernel.execution.calls import text_of
from molecule_runtime.kernel.faults import stop_for
from molecule_runtime.kernel.transcript import Result
from molecule_runtime.text import cut

SHOWN = 2000  # characters of a value that people see
CALLS = "_molecule_calls"  # on an exception: the ids of the calls that have raised it


def returned(execution: Execution, name: str, value: object) -> Result:
    """Raises `TypeError` if the value cannot be stored."""
    try:
        encoded = execution.values.encode(value)
    except Failure as failure:
        raise TypeError(f"The step {name} returned {failure}") from None
    # Masked before it is written as JSON, which would hide a secret in bytes from the mask, but not from people.
    shown = cut(text_of(arguments.plain(value, execution.run.journal.mask)), SHOWN)
    return Result(id="", name=name, content=shown, value=encoded)


def raised(execution: Execution, name: str, error: BaseException) -> Result:
    vars(error)[CALLS] = calls_behind(error)
    try:
        encoded = execution.values.encode(error)
    except Failure as failure:
        error = TypeError(f"The step {name} raised {describe(error)}, which is {failure}")
        encoded = execution.values.encode(error)
    return Result(id="", name=name, content=describe(error), status="error", value=encoded)


def unpack(execution: Execution, result: Outcome, first: BaseException | None = None) -> Any:
    """Return the result's value, or raise its error. `first` is that error as it was raised, if that was just now."""
    assert isinstance(result, Result)
    if result.status == "unknown":
        raise OutcomeUnknown(
            f"A crash cut {result.name} short, and it is not idempotent, so its outcome is unknown. "
            "To run it again, retry with a from_step before it."
        )
    if not result.value:
        if result.status == "error":
            raise ToolError(result.content)
        return result.content
    try:
        value = execution.values.decode(result.value)
    except Exception as error:
        why = f"What {result.name} gave cannot be read from the record: {describe(error)}."
        stop = stop_for(Mendable(f"{why} Put back what it needs and the work goes on, or retry it with from_step."))
        raise execution.stop_in(strands.required_for(result.name).scope, stop) from None
    if result.status == "ok":
        return value
    vars(value)[CALLS] = [result.id, *vars(value).get(CALLS, ())]
    raise value.with_traceback(first and first.__traceback__)


def calls_behind(error: BaseException) -> list[str]:
    """List the ids of the calls whose errors have led to this one."""
    return list(dict.fromkeys(key for each in _related(error, set()) for key in vars(each).get(CALLS, ())))


def _related(error: BaseException | None, seen: set[int]) -> Iterator[BaseException]:
    if error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        members = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
        for other in (error.__cause__, error.__context__, *members):
            yield from _related(other, seen)
