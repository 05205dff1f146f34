"""Work between agents: who may ask what of whom, and what each knows of the others."""

from delegations.features.teams.delegating import (
    LONGEST_DEADLINE_S,
    delegate,
    is_same_work,
    parse_delegation_id,
    visible_to,
)

__all__ = ["LONGEST_DEADLINE_S", "delegate", "is_same_work", "parse_delegation_id", "visible_to"]
