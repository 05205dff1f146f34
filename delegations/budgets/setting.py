"""How the operator sets budgets and prices. A running turn meets a first budget only when it is next resumed."""

from decimal import Decimal
from typing import Any
from uuid import UUID

from django.core.exceptions import ValidationError
from django.db import IntegrityError, transaction

from delegations.models import Budget, Price
from workspaces.errors import Conflict, NotFound, Refused
from workspaces.models import Workspace


def find(budget_id: UUID) -> Budget:
    if budget := Budget.objects.filter(pk=budget_id).first():
        return budget
    raise NotFound(f"There is no budget {budget_id}.")


def create(**fields: Any) -> Budget:
    for name in ("workspace_id", "caller_id"):
        if fields.get(name) and not Workspace.objects.live().filter(pk=fields[name]).exists():
            raise Refused(f"{name}: there is no workspace {fields[name]}.")
    if not (fields.get("workspace_id") or fields.get("caller_id")):
        raise Refused("A budget needs a workspace_id, a caller_id or both.")
    return _store(Budget(**fields))


def change(budget_id: UUID, **limits: Any) -> Budget:
    budget = find(budget_id)
    for name, limit in limits.items():
        setattr(budget, name, limit)
    return _store(budget)


def set_price(model: str, input_per_million: Decimal, output_per_million: Decimal) -> Price:
    """It holds for the steps that are stored from now on."""
    rates = {"input_per_million": input_per_million, "output_per_million": output_per_million}
    return Price.objects.update_or_create(model=model, defaults=rates)[0]


def warning(budget: Budget) -> str:
    """A limit on money cannot see the tokens of a model that has no price."""
    model = budget.workspace.spec.get("model") if budget.workspace and budget.max_cost is not None else ""
    unpriced = model and not Price.objects.filter(model=model).exists()
    return f"The model {model} has no price, so its tokens cost nothing." if unpriced else ""


def _store(budget: Budget) -> Budget:
    try:
        budget.clean()
        with transaction.atomic():
            budget.save()
    except ValidationError as error:
        raise Refused(" ".join(error.messages)) from None
    except IntegrityError:
        raise Conflict("There is a budget for this workspace, caller and period already; change that one.") from None
    return budget
