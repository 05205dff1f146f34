from django.urls import path

from delegations.doors.mcp import api

urlpatterns = [path("workspaces/<uuid:workspace_id>/mcp", api.Endpoint.as_view())]
