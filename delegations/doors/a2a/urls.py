from django.urls import path

from delegations.doors.a2a import api, queue

W = "workspaces/<uuid:workspace_id>"

urlpatterns = [
    path(f"{W}/a2a", api.Endpoint.as_view()),
    path(f"{W}/.well-known/agent-card.json", api.Card.as_view()),
    path(f"{W}/a2a/.well-known/agent-card.json", api.Card.as_view()),  # for a client given a peer's `url`
    path(f"{W}/a2a/queue/<uuid:delegation_id>", queue.QueueStatus.as_view()),
    path("admin/a2a-queue/drop-stale", queue.DropStale.as_view()),
]
