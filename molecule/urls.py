from django.contrib import admin
from django.urls import include, path

from molecule.console.api import Attention
from molecule.health import Health
from molecule.importing.api import OrgImport
from molecule.monitoring.metrics import Metrics

urlpatterns = [
    path("health", Health.as_view()),
    path("metrics", Metrics.as_view()),
    path("", include("workspaces.api.urls")),
    path("", include("delegations.api.urls")),
    path("", include("scheduler.api.urls")),
    path("org/import", OrgImport.as_view()),
    path("admin/attention", Attention.as_view()),
    # Last, because some API routes begin with /admin/ too.
    path("admin/", admin.site.urls),
]

handler404 = "workspaces.api.base.failures.no_route"
