from django.urls import path

from workspaces.api import docs, events

W = "workspaces/<uuid:workspace_id>"

urlpatterns = [
    path(f"{W}/events/stream", events.WorkspaceEventStream.as_view()),
    path("events", events.Events.as_view()),
    path("events/<uuid:workspace_id>", events.WorkspaceEvents.as_view()),
    path("api/schema", docs.schema, name="schema"),
    path("api/docs", docs.browser, name="docs"),
]
