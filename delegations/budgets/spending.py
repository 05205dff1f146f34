"""What has been spent. Neither sum grows with history: one reads a period's days, the other one tree."""

from decimal import Decimal
from typing import NamedTuple
from uuid import UUID

from delegations.models import Budget
from workspaces import sql

_OF_TURN = """
extract(epoch FROM coalesce(t.ended_at, statement_timestamp()) - t.started_at)::float AS seconds,
t.input_tokens + t.output_tokens AS tokens, t.cost
"""
_SUMS = (
    "coalesce(sum(seconds), 0) AS seconds, coalesce(sum(tokens), 0)::bigint AS tokens, coalesce(sum(cost), 0) AS cost"
)

# One statement, so that a turn which ends meanwhile is seen on exactly one side.
_IN_PERIOD = f"""
SELECT {_SUMS} FROM (
    SELECT workspace_id, source_id, seconds, tokens, cost FROM workspaces_spending
    WHERE day >= date_trunc(%(period)s, statement_timestamp() AT TIME ZONE 'UTC')::date
    UNION ALL
    SELECT t.workspace_id, d.source_id, {_OF_TURN}
    FROM delegations_turn t JOIN delegations_delegation d ON d.id = t.delegation_id WHERE t.ended_at IS NULL
) spent
"""

_BY_TREE = f"""
SELECT {_SUMS} FROM (
    SELECT {_OF_TURN} FROM delegations_turn t JOIN delegations_delegation d ON d.id = t.delegation_id
    WHERE d.id = %(root_id)s OR d.root_id = %(root_id)s
) spent
"""


class Spent(NamedTuple):
    seconds: float
    tokens: int
    cost: Decimal


def spent_of(budget: Budget) -> Spent:
    """In its present period, running turns included. The budget need not be a stored one."""
    scope = {"workspace_id": budget.workspace_id, "source_id": budget.caller_id}
    where = " AND ".join(f"{column} = %({column})s" for column, value in scope.items() if value)
    return Spent._make(sql.execute(f"{_IN_PERIOD} WHERE {where}", {**scope, "period": str(budget.period)})[0])


def spent_by_tree(root_id: UUID) -> Spent:
    return Spent._make(sql.execute(_BY_TREE, {"root_id": root_id})[0])
