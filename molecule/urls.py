from django.urls import include, path, re_path
from django.views.generic import RedirectView

from molecule.console.admin import site
from molecule.deploying import api as deploying
from molecule.importing.api import OrgImport
from molecule.monitoring.api import Attention
from molecule.monitoring.health import Health
from molecule.monitoring.metrics import Metrics

urlpatterns = [
    path("health", Health.as_view()),
    path("metrics", Metrics.as_view()),
    path("", include("workspaces.api.urls")),
    path("", include("delegations.urls")),
    path("", include("scheduler.api.urls")),
    path("org/import", OrgImport.as_view()),
    path("versions", deploying.Versions.as_view()),
    path("deploys", deploying.Deploys.as_view()),
    path("deploys/<uuid:deploy_id>", deploying.OneDeploy.as_view()),
    path("workspaces/<uuid:workspace_id>/versions", deploying.WorkspaceVersions.as_view()),
    path("workspaces/<uuid:workspace_id>/rollback", deploying.Rollback.as_view()),
    path("admin/attention", Attention.as_view()),
    # Last, because some API routes begin with /admin/ too.
    path("admin/", site.urls),
    re_path("^(?:admin)?$", RedirectView.as_view(pattern_name="admin:index")),
]

handler404 = "workspaces.api.base.failures.no_route"
