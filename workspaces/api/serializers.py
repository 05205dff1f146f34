"""The serializers of a workspace, which several routes share."""

from decimal import Decimal
from typing import Any
from uuid import UUID

from django.db.models import Sum
from django.utils.functional import cached_property
from drf_spectacular.utils import extend_schema_field
from rest_framework import serializers

from molecule_runtime.spec import RuntimeConfig
from workspaces import memory
from workspaces.api.base import ApiView, Strict, optional_text
from workspaces.errors import Refused
from workspaces.models import Spending, Workspace
from workspaces.setup import configuration


def a2a_url(view: ApiView, workspace: Workspace) -> str:
    return f"{view.platform_url}/workspaces/{workspace.id}/a2a"


class RuntimeConfigField(serializers.DictField):
    def to_representation(self, value: dict[str, Any]) -> dict[str, Any]:
        return {"max_steps": RuntimeConfig.model_fields["max_steps"].default} | value  # a spec leaves out that default


class WorkspaceChanges(Strict):
    """For the keys that config.yaml has too, null goes back to the file's value."""

    name = serializers.CharField(max_length=255, required=False)
    role = optional_text()
    parent_id = serializers.UUIDField(required=False, allow_null=True)
    runtime = serializers.CharField(max_length=100, required=False, allow_null=True)
    model = optional_text(max_length=200)
    system_prompt = optional_text()
    config_path = optional_text(max_length=4096)
    graph = optional_text(help_text="Which of a LangGraph project's graphs runs, if it has several.")
    runtime_config = serializers.DictField(required=False, allow_null=True)
    secrets = serializers.DictField(
        child=serializers.CharField(allow_blank=True, trim_whitespace=False), required=False
    )
    max_concurrent_tasks = serializers.IntegerField(min_value=1, max_value=10_000, required=False)
    tier = serializers.IntegerField(min_value=0, max_value=100, required=False)
    coordinator = serializers.BooleanField(required=False, allow_null=True, help_text="Whether children make it one.")
    budget_limit = serializers.IntegerField(
        min_value=0, max_value=10**13, required=False, allow_null=True, help_text="Cents a month; null is no limit."
    )
    url = serializers.CharField(max_length=2000, required=False, allow_blank=True)
    delivery_mode = serializers.ChoiceField(Workspace.DeliveryMode.values, required=False)


class InitialMemory(Strict):
    content = serializers.CharField(trim_whitespace=False)
    scope = serializers.ChoiceField(list(memory.SCOPES), default="LOCAL")


class NewWorkspace(WorkspaceChanges):
    name = serializers.CharField(max_length=255, required=False, help_text="Required, unless config_path is given.")
    external = serializers.BooleanField(default=False)
    initial_memories = serializers.ListField(child=InitialMemory(), max_length=1000, allow_null=True, required=False)

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        if not attrs.get("name") and not attrs.get("config_path"):
            raise Refused("name: This field is required.")
        return attrs


class PeerSerializer(serializers.ModelSerializer[Workspace]):
    """A workspace as those who may talk to it see it."""

    name = serializers.CharField()
    parent_id = serializers.SerializerMethodField()
    url = serializers.SerializerMethodField(help_text="Its A2A address on this platform.")
    direct_url = serializers.SerializerMethodField(help_text="The agent's own A2A address, if it has one.")
    agent_card = serializers.SerializerMethodField()

    class Meta:
        model = Workspace
        fields = [
            "id",
            "name",
            "role",
            "tier",
            "status",
            "parent_id",
            "url",
            "direct_url",
            "active_tasks",
            "agent_card",
        ]

    def get_parent_id(self, workspace: Workspace) -> UUID | None:
        if workspace.parent_id is None or self.context["view"].caller.is_admin:
            return workspace.parent_id
        return Workspace.objects.announced().filter(pk=workspace.parent_id).values_list("id", flat=True).first()

    def get_url(self, workspace: Workspace) -> str:
        return a2a_url(self.context["view"], workspace)

    def get_direct_url(self, workspace: Workspace) -> str | None:
        return workspace.url if workspace.delivery_mode == Workspace.DeliveryMode.PUSH else None

    @extend_schema_field(serializers.DictField(allow_null=True))
    def get_agent_card(self, workspace: Workspace) -> dict[str, Any] | None:
        return configuration.card(workspace, a2a_url(self.context["view"], workspace))


class WorkspaceSerializer(PeerSerializer):
    url = serializers.CharField(allow_blank=True, help_text="As an external agent registered it.")  # type: ignore[assignment]
    external = serializers.BooleanField()
    version = serializers.SerializerMethodField(help_text="The live one; null unless it is deployed.")
    model = serializers.CharField(source="spec.model", allow_blank=True)
    runtime_config = RuntimeConfigField(source="spec.runtime_config")
    problems = serializers.ListField(child=serializers.CharField())
    warnings = serializers.ListField(child=serializers.CharField())
    capabilities = serializers.DictField()
    delivery_mode = serializers.CharField(allow_blank=True, help_text="push or poll; empty for a managed workspace.")
    last_error_rate = serializers.FloatField(source="error_rate")
    last_sample_error = serializers.CharField(source="sample_error", allow_blank=True)
    coordinator = serializers.BooleanField(source="spec.coordinator")
    monthly_spend = serializers.SerializerMethodField(help_text="In cents, of the turns that have ended.")

    class Meta(PeerSerializer.Meta):
        fields = [
            *PeerSerializer.Meta.fields,
            *("runtime", "external", "model", "config_path", "runtime_config", "max_concurrent_tasks", "revision"),
            *("ceiling_seconds", "status_reason", "problems", "warnings", "runtime_state", "last_error_rate"),
            *("last_sample_error", "delivery_mode", "capabilities", "current_task", "uptime_seconds"),
            *("version", "coordinator", "budget_limit", "monthly_spend", "last_heartbeat", "created_at"),
        ]

    def get_version(self, workspace: Workspace) -> str | None:
        return workspace.live_version or None

    def get_monthly_spend(self, workspace: Workspace) -> int:
        return int(self._costs.get(workspace.id, 0) * 100)

    @cached_property
    def _costs(self) -> dict[UUID, Decimal]:
        """This month's cost of each workspace on the page, read in one query."""
        shown: Any = self.parent.instance if self.parent else [self.instance]
        spending = Spending.objects.this_month().filter(workspace__in=[workspace.id for workspace in shown])
        return dict(spending.values_list("workspace").annotate(Sum("cost")))


class Connection(serializers.Serializer[Any]):
    workspace_id = serializers.UUIDField()
    platform_url = serializers.CharField()
    auth_token = serializers.CharField(help_text="Shown this once.")
    registry_endpoint = serializers.CharField()
    heartbeat_endpoint = serializers.CharField()


class CreatedWorkspace(WorkspaceSerializer):
    platform_url = serializers.CharField()
    connection = Connection(required=False)

    class Meta(WorkspaceSerializer.Meta):
        fields = [*WorkspaceSerializer.Meta.fields, "platform_url", "connection"]
