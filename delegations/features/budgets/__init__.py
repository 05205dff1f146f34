"""Limits on seconds, tokens and money.

Nothing here counts. A step adds its tokens and its cost to its turn in the statement that stores it, and a turn adds
itself to `Spending` in the statement that ends it, so whatever is retried, each is counted once.
"""

from delegations.features.budgets.checking import is_limited, refusal, used_up
from delegations.features.budgets.spending import Spent, bill_of, spent_by_tree, spent_of, unpriced_in_tree

__all__ = ["Spent", "bill_of", "is_limited", "refusal", "spent_by_tree", "spent_of", "unpriced_in_tree", "used_up"]
