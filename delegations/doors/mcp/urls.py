from django.urls import include, path, re_path

from delegations.doors.mcp import api

urlpatterns = [path("workspaces/<uuid:workspace_id>/mcp", include([re_path("^(?:/)?$", api.Endpoint.as_view())]))]
