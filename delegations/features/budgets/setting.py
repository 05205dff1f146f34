"""How the operator sets budgets and prices. A running turn meets a first budget only when it is next resumed."""

from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

from django.core.exceptions import ValidationError
from django.db import IntegrityError, transaction

from delegations.models import Budget, Price
from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.transcript import Usage
from molecule_runtime.models import catalogue, providers
from workspaces.errors import Conflict, NotFound, Refused
from workspaces.infrastructure.cipher import Unreadable
from workspaces.models import Secret, Workspace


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


def set_price(model: str, **rates: Decimal) -> Price:
    """Set a model's price, for the steps that are stored from now on."""
    return Price.objects.update_or_create(model=model, defaults=rates)[0]


def warning(budget: Budget) -> str:
    """Name the models that a limit on money cannot see, because they have no price."""
    models = unpriced_models(budget.workspace) if budget.workspace and budget.max_cost is not None else []
    return " ".join(f"The model {model} has no price, so its tokens do not count towards max_cost." for model in models)


def unpriced_models(workspace: Workspace) -> list[str]:
    """List those of its model and its fallback models that have neither the operator's price nor a list price."""
    fallbacks = workspace.spec.get("runtime_config", {}).get("fallback_models")
    models = [workspace.spec.get("model"), *(fallbacks if isinstance(fallbacks, list) else [])]
    named = [model for model in models if model and isinstance(model, str)]
    priced = set(Price.objects.filter(model__in=named).values_list("model", flat=True))
    return [m for m in named if m not in priced and catalogue.cost(m, Usage(), _vendor(m, workspace)) is None]


def _vendor(model: str, workspace: Workspace) -> str:
    with suppress(Failure, Unreadable):
        return providers.endpoint(model, Secret.objects.in_force(workspace.id).decrypted()).vendor
    return ""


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
