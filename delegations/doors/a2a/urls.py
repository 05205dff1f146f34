from django.urls import include, path, re_path

from delegations.doors.a2a import api, queue

W = "workspaces/<uuid:workspace_id>"

# Clients add a slash to an agent's URL, or a path to a URL that has one. Few follow a redirect with their token.
SLASH = "^(?:/)?"
card = path(".well-known/agent-card.json", include([re_path(f"{SLASH}$", api.Card.as_view())]))
below_a_url = include([re_path(SLASH, include([card]))])

urlpatterns = [
    path(f"{W}/a2a", include([re_path(f"{SLASH}$", api.Endpoint.as_view())])),
    path(f"{W}/", below_a_url),
    path(f"{W}/a2a/", below_a_url),  # for a client given a peer's `url`
    path(f"{W}/a2a/queue/<uuid:delegation_id>", queue.QueueStatus.as_view()),
    path("admin/a2a-queue/drop-stale", queue.DropStale.as_view()),
]
