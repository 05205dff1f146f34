"""The OpenAPI document and its browser, for any token or for a person logged in to the console."""

from drf_spectacular.views import SpectacularAPIView, SpectacularSwaggerView
from rest_framework.authentication import SessionAuthentication
from rest_framework.request import Request
from rest_framework.views import APIView

from workspaces.api.access import BearerAuthentication
from workspaces.api.base import AnyToken


class TokenOrStaff(AnyToken):
    def has_permission(self, request: Request, view: APIView) -> bool:
        return getattr(request.user, "is_staff", False) or super().has_permission(request, view)


ACCESS = {
    "authentication_classes": [BearerAuthentication, SessionAuthentication],
    "permission_classes": [TokenOrStaff],
}

# JSON comes first, like every other answer; YAML is there for `?format=yaml`.
schema = SpectacularAPIView.as_view(renderer_classes=SpectacularAPIView.renderer_classes[::-1], **ACCESS)
browser = SpectacularSwaggerView.as_view(url_name="schema", **ACCESS)
