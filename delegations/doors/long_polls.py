"""What a door needs to wait for a delegation with `workspaces.live`, which holds no connection meanwhile."""

from collections.abc import Callable
from typing import Any, TypeVar
from uuid import UUID

from rest_framework import serializers

from delegations.ledger.incidents.obstacles import obstacle_of
from delegations.ledger.status import EVENTS
from delegations.ledger.turns.endings import HELD
from delegations.models import Delegation
from workspaces import live

T = TypeVar("T")

LONGEST_WAIT_S = 60
CHANGES = {"DELEGATION_STATUS", HELD, *EVENTS.values()}  # the events after which a delegation is worth reading again


def wait_field(**options: Any) -> serializers.FloatField:
    """Return the field in which a request says how many seconds it will wait."""
    return serializers.FloatField(min_value=0, max_value=LONGEST_WAIT_S, default=0, **options)


def at_rest(delegation: Delegation) -> bool:
    """Say whether it is final, stuck or held, so that waiting longer is of no use."""
    return delegation.settled or obstacle_of(delegation).held


async def until(read: Callable[[], T], delegation_id: UUID | str, timeout: float) -> T:
    """Call the blocking `read` now and after each change, until it returns something true or the time is up."""
    return await live.until(read, [delegation_id, HELD], timeout=timeout, names=CHANGES)
