from typing import Any
from uuid import UUID

from drf_spectacular.utils import extend_schema, inline_serializer
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from workspaces import memory
from workspaces.api.base import Done, OwnWorkspaceView, Strict
from workspaces.models import Memory, Workspace

SCOPE_OF = {kind: scope for scope, kind in memory.SCOPES.items()}
NAMESPACE = "A namespace's name, or just `workspace`, `team` or `org`."
LABEL = "A free label within the scope."


class MemorySerializer(serializers.ModelSerializer[Memory]):
    score = serializers.FloatField(allow_null=True, help_text="Orders the results of one search.")

    class Meta:
        model = Memory
        fields = ["id", "namespace", "content", "kind", "source", "pin", "created_at", "expires_at", "score"]


class ScopedMemorySerializer(serializers.ModelSerializer[Memory]):
    workspace_id = serializers.UUIDField(source="author_id", allow_null=True)
    scope = serializers.SerializerMethodField()
    namespace = serializers.CharField(source="label", help_text=LABEL)

    class Meta:
        model = Memory
        fields = ["id", "workspace_id", "content", "scope", "namespace", "created_at"]

    def get_scope(self, row: Memory) -> str:
        return SCOPE_OF[row.namespace.partition(":")[0]]


class NewScopedMemory(Strict):
    content = serializers.CharField(trim_whitespace=False)
    scope = serializers.ChoiceField(list(memory.SCOPES))
    namespace = serializers.CharField(max_length=100, allow_blank=True, allow_null=True, default="", help_text=LABEL)


class NewMemory(Strict):
    content = serializers.CharField(trim_whitespace=False)
    namespace = serializers.CharField(default="workspace", help_text=NAMESPACE)
    kind = serializers.ChoiceField(Memory.Kind.values, default="fact")
    expires_at = serializers.DateTimeField(allow_null=True, required=False)
    pin = serializers.BooleanField(default=False)


class ScopedMemoryQuery(serializers.Serializer[Any]):
    q = serializers.CharField(default="")
    scope = serializers.ChoiceField(list(memory.SCOPES), required=False)
    namespace = serializers.CharField(default="", help_text=LABEL)
    limit = serializers.IntegerField(min_value=1, default=50, help_text="At most 50 are given.")


class MemoryQuery(serializers.Serializer[Any]):
    q = serializers.CharField(default="")
    namespace = serializers.CharField(required=False, help_text=NAMESPACE)
    kind = serializers.ChoiceField(Memory.Kind.values, required=False)
    limit = serializers.IntegerField(min_value=1, default=50, help_text="At most 100 are given.")


class Committed(serializers.Serializer[Any]):
    id = serializers.UUIDField()
    namespace = serializers.CharField()
    scope = serializers.CharField(required=False)
    ignored = serializers.ListField(child=serializers.CharField(), required=False, help_text="By the plugin.")


class NamespaceSerializer(serializers.Serializer[Any]):
    name = serializers.CharField()
    kind = serializers.CharField()
    label = serializers.CharField()  # type: ignore[assignment]


class MemoryView(OwnWorkspaceView):
    @property
    def source(self) -> str:
        return Memory.Source.USER if self.caller.is_admin else Memory.Source.AGENT


class ScopedMemories(MemoryView):
    @extend_schema(parameters=[ScopedMemoryQuery], responses=ScopedMemorySerializer(many=True))
    def get(self, request: Request, workspace_id: UUID) -> Response:
        """The best matches of `q`; without it, the pinned and then the newest."""
        query = self.query(ScopedMemoryQuery)
        scopes, limit = _listed(query, "scope"), min(query["limit"], 50)
        found = memory.search(workspace_id, query["q"], namespaces=scopes, label=query["namespace"], limit=limit)
        return Response(ScopedMemorySerializer(found, many=True).data)

    @extend_schema(request=NewScopedMemory, responses={201: Committed})
    def post(self, request: Request, workspace_id: UUID) -> Response:
        body = self.body(NewScopedMemory)
        label = body["namespace"] or "general"
        kept, _ = memory.commit(workspace_id, body["content"], body["scope"], label=label, source=self.source)
        return Response({"id": kept.id, "scope": body["scope"], "namespace": label}, 201)


class Memories(MemoryView):
    @extend_schema(
        parameters=[MemoryQuery], responses=inline_serializer("Memories", {"memories": MemorySerializer(many=True)})
    )
    def get(self, request: Request, workspace_id: UUID) -> Response:
        """The best matches of `q`; without it, the pinned and then the newest."""
        query = self.query(MemoryQuery)
        namespaces, kinds = _listed(query, "namespace"), _listed(query, "kind")
        found = memory.search(workspace_id, query["q"], namespaces=namespaces, kinds=kinds, limit=query["limit"])
        return Response({"memories": MemorySerializer(found, many=True).data})

    @extend_schema(request=NewMemory, responses={201: Committed})
    def post(self, request: Request, workspace_id: UUID) -> Response:
        kept, ignored = memory.commit(workspace_id, source=self.source, **self.body(NewMemory))
        return Response({"id": kept.id, "namespace": kept.namespace} | ({"ignored": ignored} if ignored else {}), 201)


class OneMemory(MemoryView):
    @extend_schema(responses={200: Done})
    def delete(self, request: Request, workspace_id: UUID, memory_id: UUID) -> Response:
        memory.forget(workspace_id, memory_id)
        return Response({"status": "deleted"})


class Namespaces(MemoryView):
    @extend_schema(
        responses=inline_serializer(
            "Namespaces", {"readable": NamespaceSerializer(many=True), "writable": NamespaceSerializer(many=True)}
        )
    )
    def get(self, request: Request, workspace_id: UUID) -> Response:
        rights = memory.Rights.of(workspace_id)
        owners = Workspace.objects.only("name").in_bulk([space.owner_id for space in rights.readable])
        shown = {
            space: {"name": space.name, "kind": space.kind, "label": f"{space.kind.title()}: {owners[space.owner_id]}"}
            for space in rights.readable
        }
        return Response({"readable": list(shown.values()), "writable": [shown[space] for space in rights.writable]})


def _listed(query: dict[str, Any], name: str) -> list[str]:
    return [query[name]] if name in query else []
