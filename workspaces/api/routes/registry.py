"""The registry's routes. Existing clients spell several fields in two ways, and both are read."""

from typing import Any
from uuid import UUID

from django.db.models import Q
from drf_spectacular.utils import extend_schema, extend_schema_serializer, inline_serializer
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from workspaces.agents import registry, tokens
from workspaces.api.base import (
    AnyToken,
    ApiView,
    Done,
    MayTalk,
    Open,
    OwnWorkspaceView,
    PageQuery,
    Strict,
    optional_text,
)
from workspaces.api.serializers import PeerSerializer
from workspaces.errors import Forbidden, Refused, Unauthenticated
from workspaces.models import Workspace
from workspaces.state import status, tree

FLAT_CARD = ("name", "description", "skills")


class FromAgent(Strict):
    workspace_id = serializers.UUIDField(required=False, help_text="This or `id` is required.")
    id = serializers.UUIDField(required=False)

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        ids = {attrs.pop(name) for name in ("workspace_id", "id") if name in attrs}
        if len(ids) != 1:
            raise Refused("id and workspace_id differ." if ids else "workspace_id: This field is required.")
        return {**{name: value for name, value in attrs.items() if value is not None}, "workspace_id": ids.pop()}


class CardUpdate(FromAgent):
    url = optional_text(max_length=2000)
    agent_card = serializers.DictField(allow_null=True, required=False)
    name = serializers.CharField(required=False, help_text="With the next two, a flat `agent_card`.")
    description = serializers.CharField(allow_blank=True, required=False)
    skills = serializers.ListField(required=False)


class Registration(CardUpdate):
    delivery_mode = serializers.ChoiceField(Workspace.DeliveryMode.values, allow_blank=True, required=False)


class Registered(Done):
    delivery_mode = serializers.CharField(required=False)
    platform_inbound_secret = serializers.CharField(required=False, help_text="The bearer of our requests to it.")
    auth_token = serializers.CharField(required=False, help_text="At the first registration only.")


class RuntimeMetadata(Strict):
    capabilities = serializers.DictField(child=serializers.BooleanField(), allow_null=True, required=False)
    idle_timeout_seconds = serializers.FloatField(min_value=0, allow_null=True, required=False)


@extend_schema_serializer(component_name="Pulse")  # generated clients know it by this name
class HeartbeatBody(FromAgent):
    active_tasks = serializers.IntegerField(min_value=0, max_value=2**31 - 1, allow_null=True, required=False)
    uptime_seconds = serializers.FloatField(min_value=0, max_value=2**53, allow_null=True, required=False)
    current_task = optional_text()
    task = optional_text()
    error_rate = serializers.FloatField(min_value=0, max_value=1, allow_null=True, required=False)
    sample_error = optional_text()
    runtime_state = serializers.ChoiceField([status.WEDGED], allow_blank=True, allow_null=True, required=False)
    monthly_spend = serializers.IntegerField(
        min_value=0, max_value=10**13, allow_null=True, required=False, help_text="In cents. It can only rise."
    )
    runtime_metadata = RuntimeMetadata(allow_null=True, required=False, help_text="If absent, it stays as it was.")


class PeerQuery(PageQuery):
    q = serializers.CharField(required=False, help_text="Part of a name or a role.")


class AccessQuestion(Strict):
    caller_id = serializers.UUIDField()
    target_id = serializers.UUIDField()


def card_and_url(body: dict[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments `url` and `card`. Flat fields change those parts of the stored card."""
    card = body.get("agent_card")
    if card is None and (flat := {name: body[name] for name in FLAT_CARD if name in body}):
        card = (Workspace.objects.find(body["workspace_id"]).agent_card or {}) | flat
    return {"url": body.get("url"), "card": card}


class Register(ApiView):
    permission_classes = [Open]

    @extend_schema(request=Registration, responses=Registered)
    def post(self, request: Request) -> Response:
        """The first registration gives the token. It takes no credential for a while after the workspace is created."""
        body = self.body(Registration)
        authenticated = request.auth is not None
        if authenticated and not self.caller.speaks_for(body["workspace_id"]):
            raise Unauthenticated("This token belongs to another workspace.")
        mode = body.get("delivery_mode", "")
        try:
            workspace, token = registry.register(
                body["workspace_id"], authenticated=authenticated, delivery_mode=mode, **card_and_url(body)
            )
        except registry.AlreadyRegistered:
            return Response({"status": "already_registered"})
        answer = {"status": "registered", "delivery_mode": workspace.delivery_mode}
        answer["platform_inbound_secret"] = tokens.inbound_secret(workspace.id)
        return Response({**answer, "auth_token": token} if token else answer)


class Heartbeat(ApiView):
    permission_classes = [AnyToken]

    @extend_schema(request=HeartbeatBody, responses=Done)
    def post(self, request: Request) -> Response:
        body = self.body(HeartbeatBody)
        self.caller.must_speak_for(body["workspace_id"])
        capabilities = None
        if (metadata := body.get("runtime_metadata")) is not None:
            capabilities = dict(metadata.get("capabilities") or {})
            if seconds := metadata.get("idle_timeout_seconds"):
                capabilities["idle_timeout_seconds"] = seconds
        beat = registry.HeartbeatReport(
            active_tasks=body.get("active_tasks", 0),
            current_task=body.get("current_task") or body.get("task", ""),
            uptime_seconds=int(body.get("uptime_seconds", 0)),
            error_rate=body.get("error_rate", 0),
            sample_error=body.get("sample_error", ""),
            wedged=bool(body.get("runtime_state")),
            capabilities=capabilities,
            monthly_spend=body.get("monthly_spend", 0),
        )
        registry.heartbeat(body["workspace_id"], beat)
        return Response({"status": "ok"})


class UpdateCard(ApiView):
    permission_classes = [AnyToken]

    @extend_schema(request=CardUpdate, responses=Done)
    def post(self, request: Request) -> Response:
        body = self.body(CardUpdate)
        self.caller.must_speak_for(body["workspace_id"])
        changes = card_and_url(body)
        if all(value is None for value in changes.values()):
            raise Refused("Give an agent_card, a url, or both.")
        registry.update_card(body["workspace_id"], **changes)
        return Response({"status": "updated"})


class Peers(OwnWorkspaceView):
    @extend_schema(parameters=[PeerQuery], responses=PeerSerializer(many=True))
    def get(self, request: Request, workspace_id: UUID) -> Response:
        """Its parent, siblings and children."""
        text = self.query(PeerQuery).get("q", "")
        peers = tree.peers(self.workspace).filter(Q(name__icontains=text) | Q(role__icontains=text))
        return self.page(peers, PeerSerializer, "created_at", "id")


class Discover(ApiView):
    permission_classes = [MayTalk]

    @extend_schema(responses=PeerSerializer)
    def get(self, request: Request, workspace_id: UUID) -> Response:
        """Also answers for an offline workspace: work sent to its `url` waits for it."""
        return Response(PeerSerializer(self.workspace, context={"view": self}).data)


class CheckAccess(ApiView):
    permission_classes = [AnyToken]

    @extend_schema(
        request=AccessQuestion, responses=inline_serializer("Access", {"allowed": serializers.BooleanField()})
    )
    def post(self, request: Request) -> Response:
        body = self.body(AccessQuestion)
        if not self.caller.speaks_for(body["caller_id"]):
            raise Forbidden("caller_id: A workspace may ask only about itself.")
        return Response({"allowed": tree.may_talk(body["caller_id"], body["target_id"])})
