"""The routes under a workspace by which it delegates, in the shapes that existing clients expect."""

from typing import Any
from uuid import UUID

from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from delegations import ledger
from delegations.features import teams
from delegations.features.teams import recording
from delegations.models import Delegation, Outcome, Status
from molecule_runtime.text import preview
from workspaces.api.base import ApiView, MayTalk, OwnWorkspaceView, PageQuery, Strict, optional_text
from workspaces.errors import Refused

PREVIEW = 300
PARENT = "The delegation that the caller is working on."


class Asking(Strict):
    task = serializers.CharField(trim_whitespace=False)
    parent_id = serializers.UUIDField(required=False, allow_null=True, help_text=PARENT)


class Delegating(Asking):
    target_id = serializers.UUIDField(required=False, allow_null=True, help_text="If absent, the path's workspace.")
    idempotency_key = optional_text(max_length=ledger.LONGEST_KEY)


class Recording(Asking):
    target_id = serializers.UUIDField()
    delegation_id = serializers.UUIDField()


class Updating(Strict):
    status = serializers.ChoiceField([Status.COMPLETED.value, Status.FAILED.value])
    error = optional_text()
    response_preview = optional_text(trim_whitespace=False)


class Receipt(serializers.Serializer[Any]):
    delegation_id = serializers.UUIDField()
    status = serializers.CharField()
    target_id = serializers.UUIDField(required=False)
    idempotent_hit = serializers.BooleanField(required=False)


class SentSerializer(serializers.Serializer[Delegation]):
    id = serializers.UUIDField()
    delegation_id = serializers.UUIDField(source="id")
    type = serializers.CharField(default="delegation")
    source_id = serializers.UUIDField()
    target_id = serializers.UUIDField()
    summary = serializers.CharField(source="task")
    status = serializers.ChoiceField(Status.choices)
    error = serializers.CharField(allow_blank=True)
    response_preview = serializers.CharField(source="result", allow_blank=True)
    created_at = serializers.DateTimeField()

    def to_representation(self, instance: Delegation) -> dict[str, Any]:
        previews = {"summary": preview(instance.task, PREVIEW), "response_preview": preview(instance.result, PREVIEW)}
        return super().to_representation(instance) | previews


class Delegate(ApiView):
    permission_classes = [MayTalk]

    @extend_schema(request=Delegating, responses={202: Receipt, 200: Receipt})
    def post(self, request: Request, workspace_id: UUID) -> Response:
        """With `target_id`, the path's workspace asks. Without, it is asked, by the workspace of the token."""
        body = {name: value for name, value in self.body(Delegating).items() if value is not None}
        source_id = self.caller.workspace_id
        if "target_id" in body:
            self.caller.must_speak_for(workspace_id)
            source_id = self.workspace.id
        target_id = body.pop("target_id", workspace_id)
        if target_id == source_id:
            raise Refused("target_id: Name another workspace; one cannot delegate to itself.")
        delegation, created = teams.delegate(source_id, target_id, **body)
        receipt = {"delegation_id": delegation.id, "target_id": target_id}
        if created:
            return Response(receipt | {"status": "delegated"}, 202)
        return Response(receipt | {"status": delegation.status, "idempotent_hit": True})


class Sent(OwnWorkspaceView):
    @extend_schema(parameters=[PageQuery], responses=SentSerializer(many=True))
    def get(self, request: Request, workspace_id: UUID) -> Response:
        """What it has asked of others, newest first."""
        sent = teams.visible_to(self.caller.workspace_id).filter(source=self.workspace)
        return self.page(sent, SentSerializer, "-created_at")


class Record(OwnWorkspaceView):
    @extend_schema(request=Recording, responses={202: Receipt})
    def post(self, request: Request, workspace_id: UUID) -> Response:
        """Enter a delegation that the workspace has sent by itself. The platform sends nothing."""
        body = self.body(Recording)
        recording.record(self.workspace.id, **body)
        return Response({"delegation_id": body["delegation_id"], "status": "recorded"}, 202)


class Update(OwnWorkspaceView):
    @extend_schema(request=Updating, responses=Receipt)
    def post(self, request: Request, workspace_id: UUID, delegation_id: UUID) -> Response:
        """End a recorded delegation. 409 when it has ended in another way."""
        body = self.body(Updating)
        outcome = Outcome.OK if body["status"] == Status.COMPLETED else Outcome.ERROR
        said = {"result": body.get("response_preview") or "", "error": body.get("error") or ""}
        delegation = recording.update(self.workspace.id, delegation_id, outcome, **said)
        return Response({"delegation_id": delegation_id, "status": delegation.status})
