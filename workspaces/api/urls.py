from django.urls import path

from workspaces.api import activity, docs, events, plugins, registry, secrets, tokens, workspaces
from workspaces.memory import api as memory

W = "workspaces/<uuid:workspace_id>"

urlpatterns = [
    path("registry/heartbeat", registry.Heartbeat.as_view()),
    path("registry/register", registry.Register.as_view()),
    path("registry/update-card", registry.UpdateCard.as_view()),
    path("registry/check-access", registry.CheckAccess.as_view()),
    path("registry/discover/<uuid:workspace_id>", registry.Discover.as_view()),
    path("registry/<uuid:workspace_id>/peers", registry.Peers.as_view()),
    path("workspaces", workspaces.Workspaces.as_view()),
    path(W, workspaces.OneWorkspace.as_view()),
    path(f"{W}/pause", workspaces.Pause.as_view()),
    path(f"{W}/resume", workspaces.Resume.as_view()),
    path(f"{W}/restart", workspaces.Restart.as_view()),
    path(f"{W}/state", workspaces.State.as_view()),
    path(f"{W}/shared-context", workspaces.SharedContext.as_view()),
    path(f"{W}/activity", activity.ActivityLog.as_view()),
    path(f"{W}/notify", activity.Notify.as_view()),
    path(f"{W}/tokens", tokens.Tokens.as_view()),
    path(f"{W}/tokens/<uuid:token_id>", tokens.OneToken.as_view()),
    path(f"{W}/secrets", secrets.WorkspaceSecrets.as_view()),
    path(f"{W}/secrets/values", secrets.SecretValues.as_view()),
    path(f"{W}/secrets/<str:key>", secrets.OneSecret.as_view()),
    path("settings/secrets", secrets.GlobalSecrets.as_view()),
    path("settings/secrets/<str:key>", secrets.OneSecret.as_view()),
    path("admin/secrets", secrets.GlobalSecrets.as_view()),
    path("admin/secrets/<str:key>", secrets.OneSecret.as_view()),
    path(f"{W}/events/stream", events.WorkspaceEventStream.as_view()),
    path("events", events.Events.as_view()),
    path("events/<uuid:workspace_id>", events.WorkspaceEvents.as_view()),
    path(f"{W}/plugins", plugins.Plugins.as_view()),
    path(f"{W}/plugins/<str:name>", plugins.Plugin.as_view()),
    path(f"{W}/plugins/<str:name>/download", plugins.PluginDownload.as_view()),
    path(f"{W}/memories", memory.ScopedMemories.as_view()),
    path(f"{W}/memories/<uuid:memory_id>", memory.OneMemory.as_view()),
    path(f"{W}/v2/memories", memory.Memories.as_view()),
    path(f"{W}/v2/memories/<uuid:memory_id>", memory.OneMemory.as_view()),
    path(f"{W}/v2/namespaces", memory.Namespaces.as_view()),
    path("api/schema", docs.schema, name="schema"),
    path("api/docs", docs.browser, name="docs"),
]
