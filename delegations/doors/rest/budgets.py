"""Budgets, spending and prices, for the admin alone."""

from decimal import Decimal
from typing import Any
from uuid import UUID

from drf_spectacular.utils import extend_schema, extend_schema_field
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from delegations.features import budgets
from delegations.features.budgets import setting
from delegations.models import Budget, Delegation, Price
from workspaces.api.base import ApiView, Done, PageQuery, Strict
from workspaces.errors import NotFound

HIGHEST_PRICE = 999_999


class Money(serializers.FloatField):
    """A JSON number that is kept as it was written, to six decimal places."""

    def __init__(self, max_value: float = 10**11, **options: Any) -> None:
        super().__init__(min_value=0, max_value=max_value, **options)

    def to_internal_value(self, data: Any) -> Any:
        number = super().to_internal_value(data)
        return Decimal(f"{number:.6f}")


class Limits(Strict):
    max_seconds = serializers.FloatField(min_value=0, max_value=10**12, required=False, allow_null=True)
    max_tokens = serializers.IntegerField(min_value=0, max_value=10**15, required=False, allow_null=True)
    max_cost = Money(required=False, allow_null=True, help_text="In the currency of the prices.")


class TreeLimits(Limits):
    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        if not (given := {name: float(limit) for name, limit in attrs.items() if limit is not None}):
            raise serializers.ValidationError("Give at least one of max_seconds, max_tokens, max_cost.")
        return given


class SpentSerializer(serializers.Serializer[Any]):
    seconds = serializers.FloatField()
    tokens = serializers.IntegerField()
    cost = serializers.FloatField()


class SpendingSerializer(SpentSerializer):
    unpriced_models = serializers.ListField(child=serializers.CharField(), help_text="`cost` leaves their steps out.")


class NewBudget(Limits):
    workspace_id = serializers.UUIDField(required=False, allow_null=True, help_text="Whose work is limited.")
    caller_id = serializers.UUIDField(required=False, allow_null=True, help_text="Whose requests are limited.")
    period = serializers.ChoiceField(Budget.Period.values, default=Budget.Period.MONTH.value)


class BudgetSerializer(NewBudget):
    id = serializers.UUIDField()
    spent = serializers.SerializerMethodField(help_text="In the present period; null for the period `tree`.")
    warning = serializers.SerializerMethodField()
    created_at = serializers.DateTimeField()

    @extend_schema_field(SpentSerializer(allow_null=True))
    def get_spent(self, budget: Budget) -> dict[str, Any] | None:
        return None if budget.period == Budget.Period.TREE else SpentSerializer(budgets.spent_of(budget)).data

    def get_warning(self, budget: Budget) -> str | None:
        return setting.warning(budget) or None


class BudgetQuery(PageQuery):
    workspace_id = serializers.UUIDField(required=False)
    caller_id = serializers.UUIDField(required=False)


class SpendingQuery(serializers.Serializer[Any]):
    period = serializers.ChoiceField(["day", "week", "month"], default="month")


class PriceSerializer(Strict):
    model = serializers.CharField(max_length=200, help_text="As provider:name.")
    input_per_million = Money(HIGHEST_PRICE)
    output_per_million = Money(HIGHEST_PRICE)


class Budgets(ApiView):
    @extend_schema(operation_id="budgets_list", parameters=[BudgetQuery], responses=BudgetSerializer(many=True))
    def get(self, request: Request) -> Response:
        filters = {name: value for name, value in self.query(BudgetQuery).items() if name.endswith("_id")}
        return self.page(Budget.objects.select_related("workspace").filter(**filters), BudgetSerializer, "created_at")

    @extend_schema(request=NewBudget, responses={201: BudgetSerializer})
    def post(self, request: Request) -> Response:
        return Response(BudgetSerializer(setting.create(**self.body(NewBudget))).data, 201)


class OneBudget(ApiView):
    @extend_schema(responses=BudgetSerializer)
    def get(self, request: Request, budget_id: UUID) -> Response:
        return Response(BudgetSerializer(setting.find(budget_id)).data)

    @extend_schema(request=Limits, responses=BudgetSerializer)
    def patch(self, request: Request, budget_id: UUID) -> Response:
        """Change its limits. Null lifts one."""
        limits = self.body(Limits)
        return Response(BudgetSerializer(setting.change(budget_id, **limits)).data)

    @extend_schema(responses={200: Done})
    def delete(self, request: Request, budget_id: UUID) -> Response:
        setting.find(budget_id).delete()
        return Response({"status": "deleted"})


class WorkspaceSpending(ApiView):
    @extend_schema(parameters=[SpendingQuery], responses=SpendingSerializer)
    def get(self, request: Request, workspace_id: UUID) -> Response:
        """What its work has used in the present period, whether or not it has a budget."""
        scope = Budget(workspace=self.workspace, **self.query(SpendingQuery))
        return _spending(budgets.spent_of(scope), setting.unpriced_models(self.workspace))


class TreeSpending(ApiView):
    @extend_schema(responses=SpendingSerializer)
    def get(self, request: Request, delegation_id: UUID) -> Response:
        """What the whole tree that it belongs to has used."""
        delegation = Delegation.objects.only("root_id").find(delegation_id)
        root_id = delegation.root_id or delegation.id
        return _spending(budgets.spent_by_tree(root_id), budgets.unpriced_in_tree(root_id))


def _spending(spent: budgets.Spent, unpriced_models: list[str]) -> Response:
    return Response(SpendingSerializer(spent._asdict() | {"unpriced_models": unpriced_models}).data)


class Prices(ApiView):
    @extend_schema(parameters=[PageQuery], responses=PriceSerializer(many=True))
    def get(self, request: Request) -> Response:
        return self.page(Price.objects.all(), PriceSerializer, "model")

    @extend_schema(request=PriceSerializer, responses=PriceSerializer)
    def put(self, request: Request) -> Response:
        """Set one model's price in place of its list price, for the steps that are stored from now on."""
        return Response(PriceSerializer(setting.set_price(**self.body(PriceSerializer))).data)


class OnePrice(ApiView):
    @extend_schema(responses={200: Done})
    def delete(self, request: Request, model: str) -> Response:
        if not Price.objects.filter(model=model).delete()[0]:
            raise NotFound("That model has no price.")
        return Response({"status": "deleted"})
