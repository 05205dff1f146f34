import functools
import inspect
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from django.db import transaction

from delegations.turns.lease import Lease
from molecule_runtime.remote import OfferedTool
from molecule_runtime.tools.signature import Signature

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Caller:
    workspace_id: uuid.UUID
    lease: Lease | None = None  # None outside a turn, where a tool cannot raise `Pending`
    key: str = field(default_factory=lambda: str(uuid.uuid4()))  # of this call; the same in every turn

    @classmethod
    def in_turn(cls, lease: Lease, key: str = "") -> Self:
        return cls(lease.delegation.target_id, lease, key)

    def transaction(self) -> AbstractContextManager[None]:
        """Every write of a tool belongs in one. Raise `Pending` after it, or the wait is rolled back."""
        return self.lease.fenced() if self.lease else transaction.atomic()


@dataclass(frozen=True)
class PlatformTool:
    function: Callable[..., Any]

    @functools.cached_property
    def signature(self) -> Signature:
        def as_the_model_sees_it() -> None: ...

        whole = inspect.signature(self.function)
        shown = functools.update_wrapper(as_the_model_sees_it, self.function)
        shown.__signature__ = whole.replace(parameters=list(whole.parameters.values())[1:])  # type: ignore[attr-defined]
        return Signature(shown)

    @functools.cached_property
    def offered(self) -> OfferedTool:
        name, signature = self.function.__name__, self.signature
        return OfferedTool(name=name, description=signature.description, parameters=signature.schema, idempotent=True)

    def __call__(self, caller: Caller, arguments: dict[str, Any]) -> Any:
        return self.function(caller, **self.signature.validate(arguments))


TOOLS: dict[str, PlatformTool] = {}


def platform_tool(function: F) -> F:
    """Its first parameter is the `Caller`. It must be idempotent by `caller.key`, and return plain JSON."""
    TOOLS[function.__name__] = PlatformTool(function)
    return function
