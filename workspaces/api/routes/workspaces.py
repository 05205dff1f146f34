from typing import Any
from uuid import UUID

from django.db import transaction
from django.http import HttpResponseBase
from drf_spectacular.utils import extend_schema, inline_serializer
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from workspaces import memory
from workspaces.agents import tokens
from workspaces.api.access import bearer
from workspaces.api.base import ApiView, MayTalk, OwnWorkspaceView, PageQuery, failures
from workspaces.api.serializers import CreatedWorkspace, NewWorkspace, WorkspaceChanges, WorkspaceSerializer
from workspaces.errors import Forbidden, NotFound, Unauthenticated
from workspaces.models import Workspace
from workspaces.setup import lifecycle
from workspaces.state import status, tree

SELF_EDITABLE = {"name", "role", "x", "y", "collapsed"}  # the last three place a node on a canvas, and are ignored


def outcome(name: str, **fields: serializers.Field[Any, Any, Any, Any]) -> serializers.Serializer[Any]:
    return inline_serializer(name, {"status": serializers.CharField(), **fields})


class WorkspaceQuery(PageQuery):
    name = serializers.CharField(required=False)
    parent_id = serializers.UUIDField(required=False)
    status = serializers.ChoiceField(Workspace.Status.values, required=False)


class DeleteQuery(serializers.Serializer[Any]):
    confirm = serializers.BooleanField(default=False, help_text="Needed if it has children, which go with it.")
    purge = serializers.BooleanField(default=False, help_text="Erase the history too.")


class Workspaces(ApiView):
    @extend_schema(parameters=[WorkspaceQuery], responses=WorkspaceSerializer(many=True))
    def get(self, request: Request) -> Response:
        """Oldest first. Removed ones are left out unless `status` asks for them."""
        query = self.query(WorkspaceQuery)
        rows = Workspace.objects.all() if "status" in query else Workspace.objects.live()
        filters = {key: query[key] for key in ("name", "parent_id", "status") if key in query}
        return self.page(rows.filter(**filters), WorkspaceSerializer, "created_at", "id")

    @extend_schema(request=NewWorkspace, responses={201: CreatedWorkspace})
    @transaction.atomic
    def post(self, request: Request) -> Response:
        body = self.body(NewWorkspace)
        initial = [(item["content"], item["scope"]) for item in body.pop("initial_memories", None) or ()]
        workspace = lifecycle.create(**body)
        if initial:
            memory.seed({workspace.id: initial})
        answer = WorkspaceSerializer(workspace, context={"view": self}).data
        answer["platform_url"] = self.platform_url
        if workspace.external and not workspace.url:
            answer["connection"] = {
                "workspace_id": workspace.id,
                "platform_url": self.platform_url,
                "auth_token": tokens.issue(workspace.id),
                "registry_endpoint": f"{self.platform_url}/registry/register",
                "heartbeat_endpoint": f"{self.platform_url}/registry/heartbeat",
            }
        return Response(answer, 201)


class OneWorkspace(OwnWorkspaceView):
    admin_methods = {"DELETE"}

    @extend_schema(responses=WorkspaceSerializer)
    def get(self, request: Request, workspace_id: UUID) -> Response:
        return Response(WorkspaceSerializer(self.workspace, context={"view": self}).data)

    @extend_schema(request=WorkspaceChanges, responses=outcome("Updated", workspace=WorkspaceSerializer()))
    def patch(self, request: Request, workspace_id: UUID) -> Response:
        """A workspace's own token may change its name and role, and nothing else."""
        changes = self.body(WorkspaceChanges)
        if not self.caller.is_admin and (reserved := sorted(set(request.data) - SELF_EDITABLE)):
            raise Forbidden(f"Changing {', '.join(reserved)} needs the admin token.")
        updated = WorkspaceSerializer(lifecycle.update(workspace_id, **changes), context={"view": self})
        return Response({"status": "updated", "workspace": updated.data})

    @extend_schema(
        parameters=[DeleteQuery], responses={200: outcome("Removed", cascade_deleted=serializers.IntegerField())}
    )
    def delete(self, request: Request, workspace_id: UUID) -> HttpResponseBase:
        query = self.query(DeleteQuery)
        try:
            descendants = lifecycle.delete(workspace_id, with_descendants=query["confirm"], purge=query["purge"])
        except lifecycle.HasChildren as refusal:
            children = list(Workspace.objects.live().filter(parent=workspace_id).values("id", "name"))
            message = f"{refusal} Add ?confirm=true to go ahead."
            more = {"status": "confirmation_required", "children": children, "children_count": len(children)}
            return failures.error(409, message, message=message, **more)
        return Response({"status": "purged" if query["purge"] else "removed", "cascade_deleted": descendants})


class Pause(OwnWorkspaceView):
    @extend_schema(request=None, responses=outcome("Paused", paused_count=serializers.IntegerField()))
    def post(self, request: Request, workspace_id: UUID) -> Response:
        """Pause it and its descendants. Their work waits."""
        return Response({"status": "paused", "paused_count": len(status.pause(workspace_id))})


class Resume(ApiView):
    @extend_schema(request=None, responses=outcome("Resumed", resumed_count=serializers.IntegerField()))
    def post(self, request: Request, workspace_id: UUID) -> Response:
        """For the admin alone: an agent must not be able to undo its operator's pause."""
        resumed = status.resume(workspace_id)
        return Response({"status": self.workspace.status, "resumed_count": len(resumed)})


class Restart(OwnWorkspaceView):
    @extend_schema(request=None, responses=outcome("Restarted", revision=serializers.IntegerField()))
    def post(self, request: Request, workspace_id: UUID) -> Response:
        """Read its folder again, and replace its runners on every worker."""
        workspace = lifecycle.restart(workspace_id)
        return Response({"status": workspace.status, "revision": workspace.revision})


class State(OwnWorkspaceView):
    @extend_schema(
        responses=outcome(
            "State",
            workspace_id=serializers.UUIDField(),
            paused=serializers.BooleanField(),
            deleted=serializers.BooleanField(),
        )
    )
    def get(self, request: Request, workspace_id: UUID) -> Response:
        """404 tells an agent that its workspace was deleted, although that revoked its token."""
        now = self.workspace.status
        paused = now == Workspace.Status.PAUSED
        return Response({"workspace_id": workspace_id, "status": now, "paused": paused, "deleted": False})

    def handle_exception(self, exc: Exception) -> Any:
        if isinstance(exc, NotFound):
            return failures.error(404, str(exc), workspace_id=self.kwargs["workspace_id"], deleted=True)
        return super().handle_exception(exc)

    def perform_authentication(self, request: Request) -> None:
        try:
            super().perform_authentication(request)
        except Unauthenticated:
            if tokens.outlived_its_workspace(bearer(request.META["HTTP_AUTHORIZATION"])):
                raise NotFound("This token's workspace has been deleted.") from None
            raise


class SharedFile(serializers.Serializer[Any]):
    path = serializers.CharField()
    content = serializers.CharField(allow_blank=True)


class SharedContext(ApiView):
    permission_classes = [MayTalk]

    @extend_schema(responses=SharedFile(many=True))
    def get(self, request: Request, workspace_id: UUID) -> Response:
        """The files that its config.yaml lists under `shared_context`, for itself and its descendants."""
        caller_id = self.caller.workspace_id
        if caller_id and workspace_id not in (caller_id, *tree.ancestors(caller_id)):
            raise Forbidden("A workspace shares its context only with its descendants.")
        files = self.workspace.agent_spec.shared_files
        return Response([{"path": path, "content": content} for path, content in files.items()])
