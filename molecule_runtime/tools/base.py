"""What a tool is, whether it comes from a skill, the platform or an MCP server."""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from molecule_runtime.kernel.run import Run


@dataclass(frozen=True)
class Tool:
    name: str
    description: str
    parameters: dict[str, Any]  # JSON Schema
    invoke: Callable[[dict[str, Any]], Awaitable[Any]]
    idempotent: bool = False
    timeout: float | None = None
    needs_approval: bool = False
    skill: str = ""


class Pending(Exception):
    """Raised by an idempotent tool whose answer comes later. The turn ends, and a later one calls it again."""


@dataclass(frozen=True)
class CallContext:
    idempotency_key: str  # the same in every turn
    run: "Run"


running_call: ContextVar[CallContext] = ContextVar("running_call")


def current_call() -> CallContext:
    """The tool call that is running this code."""
    try:
        return running_call.get()
    except LookupError:
        raise RuntimeError("current_call() works only inside a tool that an agent has called") from None
