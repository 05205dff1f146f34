from uuid import UUID

from django.http import HttpResponse
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from workspaces.api.base import Done, OwnWorkspaceView, Strict
from workspaces.errors import Forbidden
from workspaces.setup import plugins


class PluginSource(Strict):
    source = serializers.CharField(help_text="local://<name>")  # type: ignore[assignment]


class DownloadQuery(serializers.Serializer[None]):
    source = serializers.CharField(default="", help_text="local://<name>")  # type: ignore[assignment]


class PluginChange(Done):
    plugin = serializers.CharField()
    source = serializers.CharField(required=False)  # type: ignore[assignment]


class PluginView(OwnWorkspaceView):
    def require_admin_if_managed(self) -> None:
        """Refuse a managed agent's own token: plugins are its configuration. An external one only reports."""
        if not (self.caller.is_admin or self.workspace.external):
            raise Forbidden("Changing the plugins of a managed workspace needs the admin token.")


class Plugins(PluginView):
    @extend_schema(request=PluginSource, responses=PluginChange)
    def post(self, request: Request, workspace_id: UUID) -> Response:
        """Install a plugin, or report that an external agent has."""
        self.require_admin_if_managed()
        name = plugins.name_in(self.body(PluginSource)["source"])
        plugins.install(workspace_id, name)
        return Response({"status": "installed", "plugin": name, "source": f"local://{name}"})


class Plugin(PluginView):
    @extend_schema(responses={200: PluginChange})
    def delete(self, request: Request, workspace_id: UUID, name: str) -> Response:
        self.require_admin_if_managed()
        plugins.uninstall(workspace_id, name)
        return Response({"status": "uninstalled", "plugin": name})


class PluginDownload(PluginView):
    @extend_schema(parameters=[DownloadQuery], responses={(200, "application/gzip"): OpenApiTypes.BINARY})
    def get(self, request: Request, workspace_id: UUID, name: str) -> HttpResponse:
        name = plugins.name_in(self.query(DownloadQuery)["source"]) or name
        content = plugins.archive(self.workspace, name)
        headers = {"Content-Disposition": f'attachment; filename="{name}.tar.gz"'}
        return HttpResponse(content, content_type="application/gzip", headers=headers)
