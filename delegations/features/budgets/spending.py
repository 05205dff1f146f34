"""What has been spent. Neither sum grows with history: one reads a period's days, the other one tree."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple
from uuid import UUID

from django.db.models import Q

from delegations.models import Budget, Delegation, Turn
from workspaces.infrastructure import sql

# One statement, so that a turn which ends meanwhile is seen on exactly one side.
_IN_PERIOD = """
SELECT coalesce(sum(seconds), 0) AS seconds, coalesce(sum(tokens), 0)::bigint AS tokens, coalesce(sum(cost), 0) AS cost
FROM (
    SELECT workspace_id, source_id, seconds, tokens, cost FROM workspaces_spending
    WHERE day >= date_trunc(%(period)s, statement_timestamp() AT TIME ZONE 'UTC')::date
    UNION ALL
    SELECT t.workspace_id, d.source_id, extract(epoch FROM statement_timestamp() - t.started_at)::float,
        t.input_tokens + t.output_tokens, t.cost
    FROM delegations_turn t JOIN delegations_delegation d ON d.id = t.delegation_id WHERE t.ended_at IS NULL
) spent
"""

_BY_TREE = """
SELECT
    coalesce(sum(extract(epoch FROM coalesce(t.ended_at, statement_timestamp()) - t.started_at)::float), 0) AS seconds,
    coalesce(sum(t.input_tokens + t.output_tokens), 0)::bigint AS tokens, coalesce(sum(t.cost), 0) AS cost
FROM delegations_turn t JOIN delegations_delegation d ON d.id = t.delegation_id
WHERE d.id = %(root_id)s OR d.root_id = %(root_id)s
"""


class Spent(NamedTuple):
    seconds: float
    tokens: int
    cost: Decimal


def spent_of(budget: Budget) -> Spent:
    """Sum what was spent in a budget's present period, running turns included. It need not be a stored budget."""
    scope = {"workspace_id": budget.workspace_id, "source_id": budget.caller_id}
    where = " AND ".join(f"{column} = %({column})s" for column, value in scope.items() if value)
    return Spent._make(sql.execute(f"{_IN_PERIOD} WHERE {where}", {**scope, "period": str(budget.period)})[0])


def spent_by_tree(root_id: UUID) -> Spent:
    return Spent._make(sql.execute(_BY_TREE, {"root_id": root_id})[0])


class Bill(NamedTuple):
    """What one delegation's own model calls came to."""

    cost: Decimal | None = Decimal(0)  # None if a model had no price
    unpriced_models: Sequence[str] = ()
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0


def bill_of(delegation: Delegation) -> Bill:
    """Add up a delegation's turns. For many delegations, prefetch `turn_set`."""
    if not (delegation.input_tokens or delegation.output_tokens):
        return Bill()
    turns = list(delegation.turn_set.all())
    unpriced = sorted({turn.unpriced_model for turn in turns} - {""})
    return Bill(
        None if unpriced else sum((turn.cost for turn in turns), Decimal(0)),
        unpriced,
        sum(turn.cache_read_tokens for turn in turns),
        sum(turn.cache_write_tokens for turn in turns),
    )


def unpriced_in_tree(root_id: UUID) -> list[str]:
    """List the models whose steps the cost of this tree leaves out."""
    tree = Delegation.objects.filter(Q(pk=root_id) | Q(root_id=root_id))
    turns = Turn.objects.filter(delegation__in=tree).exclude(unpriced_model="")
    return sorted(turns.values_list("unpriced_model", flat=True).distinct())
