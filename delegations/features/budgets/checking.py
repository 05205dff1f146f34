"""Which limit stops a piece of work. A worker learns from its claim whether any could."""

from collections.abc import Iterator
from decimal import Decimal
from uuid import UUID

from django.db.models import Q, QuerySet

from delegations.features.budgets.spending import Spent, spent_by_tree, spent_of
from delegations.models import Budget, Delegation
from workspaces.models import Workspace


def used_up(delegation: Delegation) -> str:
    """Name, in a sentence, the limit that leaves no room for another of its steps; "" if there is none."""
    return refusal(delegation.target_id, delegation.source_id) or _tree_used_up(delegation)


def refusal(target_id: UUID, source_id: UUID | None) -> str:
    """Name the limit that would stop any work that this source asked of this target now; "" if there is none."""
    budgets = _periodic_budgets(target_id, source_id)
    return next(filter(None, (_exceeded(budget, spent_of(budget)) for budget in budgets)), "")


def is_limited(delegation: Delegation) -> bool:
    """Whether any budget applies to it."""
    return any(_periodic_budgets(delegation.target_id, delegation.source_id)) or bool(_tree_budgets(delegation))


def _periodic_budgets(target_id: UUID, source_id: UUID | None) -> Iterator[Budget]:
    for workspace in Workspace.objects.filter(pk=target_id).only("name", "budget_limit"):
        if workspace.budget_limit is not None:
            yield Budget(workspace=workspace, max_cost=Decimal(workspace.budget_limit) / 100)
    yield from _budgets_between(target_id, source_id).exclude(period=Budget.Period.TREE)


def _tree_budgets(delegation: Delegation) -> list[Budget]:
    root_id = delegation.root_id or delegation.id
    root = Delegation.objects.only("source", "target", "options").filter(pk=root_id).first()
    if root is None:  # purged with its workspace
        return []
    budgets = list(_budgets_between(root.target_id, root.source_id).filter(period=Budget.Period.TREE))
    if limits := root.options.get("budget"):
        budgets.append(Budget(period=Budget.Period.TREE, **limits))
    return budgets


def _tree_used_up(delegation: Delegation) -> str:
    if not (budgets := _tree_budgets(delegation)):
        return ""
    spent = spent_by_tree(delegation.root_id or delegation.id)
    return next(filter(None, (_exceeded(budget, spent) for budget in budgets)), "")


def _budgets_between(target_id: UUID, source_id: UUID | None) -> QuerySet[Budget]:
    of_target = Q(workspace=target_id) & (Q(caller=None) | Q(caller=source_id))
    return Budget.objects.filter(of_target | Q(workspace=None, caller=source_id) if source_id else of_target)


def _exceeded(budget: Budget, spent: Spent) -> str:
    measures: list[tuple[str, float | Decimal, float | Decimal | None]] = [
        ("seconds", round(spent.seconds, 3), budget.max_seconds),
        ("tokens", spent.tokens, budget.max_tokens),
        ("in cost", spent.cost, budget.max_cost),
    ]
    for unit, used, limit in measures:
        if limit is not None and _exact(used) >= _exact(limit):
            return f"{budget} is used up: {_exact(used):,f} of {_exact(limit):,f} {unit}"
    return ""


def _exact(number: float | Decimal) -> Decimal:
    return Decimal(str(number)).normalize()
