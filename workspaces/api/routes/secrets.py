"""The routes of secrets. A workspace's and the global ones share views: the latter have no `workspace_id`."""

from uuid import UUID

from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from workspaces.api.base import ApiView, Done, OwnWorkspace, OwnWorkspaceView, PageQuery, Strict
from workspaces.models import Secret
from workspaces.setup import secrets

VALUES = {"type": "object", "additionalProperties": {"type": "string"}}


class SecretSerializer(serializers.ModelSerializer[Secret]):
    scope = serializers.ChoiceField(["workspace", "global"])
    has_value = serializers.BooleanField(source="ciphertext")

    class Meta:
        model = Secret
        fields = ["key", "has_value", "scope", "created_at", "updated_at"]


class NewSecret(Strict):
    key = serializers.RegexField(f"^{secrets.KEY.pattern}$", error_messages={"invalid": "Not a variable's name."})
    value = serializers.CharField(allow_blank=True, trim_whitespace=False)


class SecretChanged(Done):
    key = serializers.CharField()


class GlobalSecrets(ApiView):
    @extend_schema(parameters=[PageQuery], responses=SecretSerializer(many=True))
    def get(self, request: Request) -> Response:
        """Names, never values."""
        return self.page(Secret.objects.filter(workspace=None), SecretSerializer, "key")

    @extend_schema(request=NewSecret, responses=SecretChanged)
    def post(self, request: Request, workspace_id: UUID | None = None) -> Response:
        secret = self.body(NewSecret)
        secrets.store(workspace_id, {secret["key"]: secret["value"]})
        return Response({"status": "saved", "key": secret["key"]})

    put = post


class WorkspaceSecrets(GlobalSecrets):
    permission_classes = [OwnWorkspace]
    admin_methods = {"POST", "PUT"}

    @extend_schema(
        parameters=[PageQuery],
        responses={200: {"oneOf": [VALUES, {"type": "array", "items": {"$ref": "#/components/schemas/Secret"}}]}},
    )
    def get(self, request: Request, workspace_id: UUID) -> Response:  # type: ignore[override]
        """With the workspace's own token, the `{KEY: value}` map; with the admin token, the names alone."""
        if not self.caller.is_admin:
            return Response(secrets.values(workspace_id))
        in_force = Secret.objects.filter(pk__in=Secret.objects.in_force(self.workspace.id).values("pk"))
        return self.page(in_force, SecretSerializer, "key")


class SecretValues(OwnWorkspaceView):
    admin_methods = {"DELETE"}

    @extend_schema(responses={200: VALUES})
    def get(self, request: Request, workspace_id: UUID) -> Response:
        """The workspace's own over the global ones."""
        return Response(secrets.values(self.workspace.id))

    @extend_schema(operation_id="delete_the_secret_named_values", responses={200: SecretChanged})
    def delete(self, request: Request, workspace_id: UUID) -> Response:
        return OneSecret().delete(request, "values", workspace_id)


class OneSecret(ApiView):
    @extend_schema(responses={200: SecretChanged})
    def delete(self, request: Request, key: str, workspace_id: UUID | None = None) -> Response:
        secrets.delete(workspace_id, key)
        return Response({"status": "deleted", "key": key})
