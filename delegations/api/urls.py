from django.urls import path

from delegations.api import delegations, overview

D = "delegations/<uuid:delegation_id>"

urlpatterns = [
    path("delegations", delegations.Delegations.as_view()),
    path(D, delegations.OneDelegation.as_view()),
    path(f"{D}/events", delegations.DelegationEvents.as_view()),
    path(f"{D}/cancel", delegations.Cancel.as_view()),
    path(f"{D}/retry", delegations.Retry.as_view()),
    path(f"{D}/checkpoint", delegations.Checkpoint.as_view()),
    path("admin/delegations", overview.Overview.as_view()),
    path("admin/delegations/stats", overview.Stats.as_view()),
]
