"""What every route is built on.

    class Notes(OwnWorkspaceView):      # an ApiView is for the admin alone, unless it names `permission_classes`
        admin_methods = {"DELETE"}

        @extend_schema(parameters=[PageQuery], responses=NoteSerializer(many=True))
        def get(self, request, workspace_id):
            return self.page(self.workspace.notes.all(), NoteSerializer, "-created_at")

        @extend_schema(request=NewNote, responses={201: NoteSerializer})
        def post(self, request, workspace_id):
            return Response(NoteSerializer(notes.add(self.workspace, **self.body(NewNote))).data, 201)

Describe bodies with `Strict` serializers, and raise `workspaces.errors.*` to refuse. A handler that waits is
`async def`: it is authenticated in the same way, waits with `workspaces.live`, and blocks only through `in_thread`.
"""

from workspaces.api.access import AdminOnly, AnyToken, Caller, MayTalk, Open, OwnWorkspace
from workspaces.api.base.parsing import Strict, optional_text
from workspaces.api.base.schema import EVENT_STREAM, Done, PageQuery
from workspaces.api.base.view import ApiView, OwnWorkspaceView
from workspaces.infrastructure.threads import in_thread

__all__ = [
    "EVENT_STREAM",
    "AdminOnly",
    "AnyToken",
    "ApiView",
    "Caller",
    "Done",
    "MayTalk",
    "Open",
    "OwnWorkspace",
    "OwnWorkspaceView",
    "PageQuery",
    "Strict",
    "in_thread",
    "optional_text",
]
