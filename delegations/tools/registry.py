"""What a platform tool is, and who calls it."""

import functools
import inspect
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from django.db import transaction
from django.utils.functional import cached_property

from delegations.features.teams.directory import TeamPosition
from delegations.ledger.turns.lease import Lease
from delegations.models.delegation import id_of_call
from molecule_runtime.kernel.request import Focus
from molecule_runtime.runner.remote import OfferedTool
from molecule_runtime.tools.signature import Signature

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Caller:
    """The workspace that calls a tool. It is made anew for each offer and call, so what it has read is never old."""

    workspace_id: uuid.UUID
    lease: Lease | None = None  # None outside a turn, where a tool cannot raise `Pending`
    key: str = field(default_factory=lambda: str(uuid.uuid4()))  # of this call; the same in every turn
    working_on: uuid.UUID | None = None  # a delegation; outside a turn it is the caller's word, and is checked

    @classmethod
    def in_turn(cls, lease: Lease, key: str = "") -> Self:
        return cls(lease.delegation.target_id, lease, key, lease.delegation.id)

    def transaction(self) -> AbstractContextManager[None]:
        """Open the transaction that a tool's writes need. Raise `Pending` after it, or the wait is rolled back."""
        return self.lease.fenced() if self.lease else transaction.atomic()

    def id_for(self, kind: str) -> uuid.UUID:
        """Return the id of what this call creates: the same on every repeat, and never another workspace's."""
        return id_of_call(self.workspace_id, kind, self.key)

    @cached_property
    def position(self) -> TeamPosition:
        return TeamPosition.of(self.workspace_id, self.lease.delegation.version if self.lease else None)

    @property
    def options(self) -> dict[str, Any]:
        return self.lease.delegation.options if self.lease else {}

    @cached_property
    def focus(self) -> Focus:
        return Focus.model_validate(self.options.get("focus", {}))

    @property
    def coordinates(self) -> bool:
        """Say whether it only coordinates. A skill's run that began before there were members keeps its tools."""
        return self.position.coordinates and not self.focus.skill


@dataclass(frozen=True)
class PlatformTool:
    function: Callable[..., Any]
    name: str
    when: Callable[[Caller], bool]
    description: str = ""

    @cached_property
    def signature(self) -> Signature:
        def as_the_model_sees_it() -> None: ...

        full = inspect.signature(self.function)
        shown = functools.update_wrapper(as_the_model_sees_it, self.function)
        shown.__signature__ = full.replace(parameters=list(full.parameters.values())[1:])  # type: ignore[attr-defined]
        return Signature(shown)

    @cached_property
    def offered(self) -> OfferedTool:
        description = self.description or self.signature.description
        return OfferedTool(name=self.name, description=description, parameters=self.signature.schema, idempotent=True)

    def __call__(self, caller: Caller, arguments: dict[str, Any]) -> Any:
        return self.function(caller, **self.signature.validate(arguments))


TOOLS: dict[str, PlatformTool] = {}


def platform_tool(*, when: Callable[[Caller], bool] = lambda caller: True) -> Callable[[F], F]:
    """Register a function as a tool. `when` says which callers have it.

    Its first parameter is the `Caller`. It must be idempotent by `caller.key`, and return plain JSON.
    """

    def register(function: F) -> F:
        TOOLS[function.__name__] = PlatformTool(function, function.__name__, when)
        return function

    return register
