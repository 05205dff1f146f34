from django.urls import include, path

urlpatterns = [
    path("", include("delegations.doors.rest.urls")),
    path("", include("delegations.doors.a2a.urls")),
    path("", include("delegations.doors.mcp.urls")),
]
