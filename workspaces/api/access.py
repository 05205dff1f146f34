"""Who is calling, and what they may reach. The admin token passes every permission.

It is not part of `base`, because DRF imports it while it loads the views that `base` builds on.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING
from uuid import UUID

from django.conf import settings
from django.utils.crypto import constant_time_compare
from rest_framework.authentication import BaseAuthentication
from rest_framework.permissions import BasePermission
from rest_framework.request import Request

from workspaces.agents import tokens
from workspaces.errors import Forbidden, Unauthenticated
from workspaces.models import Token
from workspaces.state import tree

if TYPE_CHECKING:
    from rest_framework.views import APIView


@dataclass(frozen=True)
class Caller:
    """The holder of a workspace's token, or with no ids, of the admin token."""

    token_id: UUID | None = None
    workspace_id: UUID | None = None

    @property
    def is_admin(self) -> bool:
        return self.workspace_id is None

    def speaks_for(self, workspace_id: UUID | None) -> bool:
        return self.is_admin or self.workspace_id == workspace_id

    def must_speak_for(self, workspace_id: UUID) -> None:
        if not self.speaks_for(workspace_id):
            raise Forbidden("This token belongs to another workspace.")

    def confirm(self) -> None:
        """Refuse if the token has been revoked. A request that lasts calls this again and again."""
        if self.token_id and not Token.objects.filter(pk=self.token_id, revoked_at=None).exists():
            raise Unauthenticated("The token has been revoked.")


def bearer(authorization: str) -> str:
    scheme, _, token = authorization.strip().partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise Unauthenticated("This needs a token, sent as `Authorization: Bearer <token>`.")
    return token.strip()


def identify(authorization: str, claimed_id: str = "") -> Caller:
    """Return the caller, from the values of the headers Authorization and X-Workspace-ID."""
    token = bearer(authorization)
    if constant_time_compare(token, settings.ADMIN_TOKEN):
        return Caller()
    if (ids := tokens.use(token)) is None:
        raise Unauthenticated("The token is not known, or has been revoked.")
    caller = Caller(*ids)
    if claimed_id and claimed_id.lower() != str(caller.workspace_id):
        raise Forbidden("X-Workspace-ID is not the workspace that the token belongs to.")
    return caller


class BearerAuthentication(BaseAuthentication):
    """Puts the `Caller` in `request.auth`."""

    def authenticate(self, request: Request) -> tuple[None, Caller] | None:
        if authorization := request.META.get("HTTP_AUTHORIZATION"):
            return None, identify(authorization, request.META.get("HTTP_X_WORKSPACE_ID", ""))
        return None

    def authenticate_header(self, request: Request) -> str:
        return "Bearer"


class Open(BasePermission):
    """Admits a request with no credential, though a wrong one is still refused."""


class AnyToken(BasePermission):
    """Admits any valid token. The view itself confines a workspace to what is its own."""

    def has_permission(self, request: Request, view: "APIView") -> bool:
        caller = request.auth
        if not isinstance(caller, Caller):
            raise Unauthenticated("This needs a token, sent as `Authorization: Bearer <token>`.")
        if caller.workspace_id is None:
            return True
        if request.method in getattr(view, "admin_methods", ()):
            raise Forbidden("This needs the admin token.")
        return self.admits(caller.workspace_id, view)

    def admits(self, caller_id: UUID, view: "APIView") -> bool:
        return True


class AdminOnly(AnyToken):
    message = "This needs the admin token."

    def admits(self, caller_id: UUID, view: "APIView") -> bool:
        return False


class OwnWorkspace(AnyToken):
    """Admits the token of the path's `workspace_id`."""

    message = "This token belongs to another workspace."

    def admits(self, caller_id: UUID, view: "APIView") -> bool:
        return bool(caller_id == view.kwargs["workspace_id"])


class MayTalk(AnyToken):
    """Admits the token of any workspace that may talk to the path's `workspace_id`."""

    message = "A workspace may talk only to its siblings, its ancestors and its descendants."

    def admits(self, caller_id: UUID, view: "APIView") -> bool:
        return tree.may_talk(caller_id, view.kwargs["workspace_id"])
