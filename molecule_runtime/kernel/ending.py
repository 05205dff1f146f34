"""How a turn ends: the reasons, the exceptions that end one, and the `Ending` that reports it."""

import hashlib
from enum import StrEnum
from typing import Self

from pydantic import BaseModel

from molecule_runtime.kernel.transcript import Usage


class Reason(StrEnum):
    OK = "ok"
    DRY_RUN = "dry_run"
    ERROR = "error"
    TIMEOUT = "timeout"
    KILLED = "killed"
    BUDGET_EXCEEDED = "budget_exceeded"
    CANCELLED = "cancelled"

    WAITING = "waiting"

    SHUTDOWN = "shutdown"
    PAUSED = "paused"
    RESTART = "restart"
    CHECKPOINT = "checkpoint"
    NEIGHBOUR = "neighbour"  # another turn's fault cost the runner that they shared

    CEILING = "ceiling"
    IDLE = "idle"
    WEDGED = "wedged"
    CRASHED = "crashed"
    LEASE_LOST = "lease_lost"
    UNAVAILABLE = "unavailable"  # a passing fault: the model or the agent cannot be reached for now
    MENDABLE = "mendable"  # a fault that lasts until a key, a package or a file is put right

    @property
    def final(self) -> bool:
        """Whether the work ends here, with this as its outcome. After any other reason a later turn resumes it."""
        return self in _FINAL

    @property
    def blameless(self) -> bool:
        """Whether a turn that ends so may have made no new step without counting towards `stuck`."""
        return self in _BLAMELESS

    @property
    def gentle(self) -> bool:
        """Whether the step under way may finish first."""
        return self in _BLAMELESS or self is Reason.CEILING


_FINAL = {Reason.OK, Reason.DRY_RUN, Reason.ERROR, Reason.TIMEOUT, Reason.KILLED}
_FINAL |= {Reason.BUDGET_EXCEEDED, Reason.CANCELLED}
_BLAMELESS = {Reason.WAITING, Reason.SHUTDOWN, Reason.PAUSED, Reason.RESTART, Reason.CHECKPOINT, Reason.NEIGHBOUR}


class Cause(BaseModel):
    """What is behind a passing or mendable fault. All work that meets the same one waits for it together."""

    key: str = ""  # without one, mendable faults that are worded alike have the same cause
    local: bool = False  # it may lie in this machine, so that another worker could run the work

    @classmethod
    def of(cls, *parts: object) -> Self:
        """Make the cause that these parts name together. Its key is a hash, since they may be secrets."""
        return cls(key=hashlib.sha256(repr(parts).encode()).hexdigest()[:16])


class Stop(BaseException):
    """Ends the turn. Not an `Exception`, so that a framework's catch-all does not turn it into a tool error."""

    def __init__(
        self, reason: Reason, detail: str = "", *, result: str = "", retry_after: float = 0, cause: Cause | None = None
    ) -> None:
        super().__init__(detail or reason)
        self.reason, self.detail, self.result, self.retry_after = reason, detail, result, retry_after
        self.cause = cause


class Failure(Exception):
    """An error whose message says it all. Raised by an adapter it fails the run; by a tool, that call."""


class Unavailable(Failure):
    """A fault that passes by itself, such as an outage. The work backs off, and goes on until its deadline."""

    cause: Cause | None = None
    retry_after: float = 0


class Mendable(Failure):
    """A fault that lasts until a person mends it, such as a refused key. The work waits, and keeps its steps."""

    cause: Cause | None = None


class Misdeployed(Mendable):
    """The agent's code, or a package or program that it needs, is missing or broken on this machine."""

    cause = Cause(local=True)


class Ending(BaseModel):
    reason: Reason
    result: str = ""
    detail: str = ""
    retry_after: float = 0
    cause: Cause | None = None
    usage: Usage = Usage()
    tool_calls: int = 0
    seconds: float = 0
    wedge: str = ""
    clean: bool = True  # False when agent code may still be running, so its process must not be used again


def ungroup(error: BaseException) -> BaseException:
    """Return the error in an exception group that matters most: a `Stop`, or else the first."""
    while isinstance(error, BaseExceptionGroup):
        error = (error.subgroup(Stop) or error).exceptions[0]
    return error


def describe(error: BaseException) -> str:
    error = ungroup(error)
    return str(error) if isinstance(error, Failure) else f"{type(error).__name__}: {error}".removesuffix(": ")
