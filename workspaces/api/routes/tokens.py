from typing import Any
from uuid import UUID

from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from workspaces.agents import tokens
from workspaces.api.base import Done, OwnWorkspaceView
from workspaces.models import Token


class TokenSerializer(serializers.ModelSerializer[Token]):
    class Meta:
        model = Token
        fields = ["id", "prefix", "created_at", "last_used_at"]


class LiveTokens(serializers.Serializer[Any]):
    tokens = TokenSerializer(many=True)
    count = serializers.IntegerField()


class IssuedToken(serializers.Serializer[Any]):
    auth_token = serializers.CharField()
    workspace_id = serializers.UUIDField()
    message = serializers.CharField()


class Tokens(OwnWorkspaceView):
    @extend_schema(responses=LiveTokens)
    def get(self, request: Request, workspace_id: UUID) -> Response:
        live = self.workspace.tokens.filter(revoked_at=None).order_by("created_at")
        return Response(LiveTokens({"tokens": live, "count": len(live)}).data)

    @extend_schema(request=None, responses={201: IssuedToken})
    def post(self, request: Request, workspace_id: UUID) -> Response:
        issued = {"auth_token": tokens.issue(workspace_id), "workspace_id": workspace_id}
        return Response(issued | {"message": "Keep this token: it cannot be shown again."}, 201)


class OneToken(OwnWorkspaceView):
    @extend_schema(responses={200: Done})
    def delete(self, request: Request, workspace_id: UUID, token_id: UUID) -> Response:
        tokens.revoke(workspace_id, token_id)
        return Response({"status": "revoked"})
