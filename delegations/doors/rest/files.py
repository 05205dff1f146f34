from collections.abc import AsyncIterator
from typing import IO, Any
from uuid import UUID

from django.conf import settings
from django.http import StreamingHttpResponse
from django.utils.http import content_disposition_header
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema, inline_serializer
from rest_framework import serializers
from rest_framework.parsers import MultiPartParser
from rest_framework.request import Request
from rest_framework.response import Response

from delegations.doors.base import DelegationView
from delegations.features.files import access, store
from delegations.models import Attachment, File
from workspaces.api.base import AnyToken, ApiView, OwnWorkspace, PageQuery, in_thread
from workspaces.errors import Refused

FORM_OVERHEAD = 64 * 1024
CHUNK = 256 * 1024


class FileSerializer(serializers.Serializer[File]):
    id = serializers.UUIDField()
    name = serializers.CharField()
    media_type = serializers.CharField()
    size = serializers.IntegerField()


class AttachmentSerializer(serializers.Serializer[Attachment]):
    id = serializers.UUIDField(source="file.id")
    name = serializers.CharField(source="file.name")
    media_type = serializers.CharField(source="file.media_type")
    size = serializers.IntegerField(source="file.size")
    kind = serializers.ChoiceField(Attachment.Kind.choices)


class Upload(serializers.Serializer[Any]):
    files = serializers.ListField(child=serializers.FileField())


def download(file: File) -> StreamingHttpResponse:
    async def chunks(content: IO[bytes]) -> AsyncIterator[bytes]:
        with content:
            while chunk := await in_thread(content.read, CHUNK):
                yield chunk

    return as_download(chunks(store.opened(file)), file.name, file.size, file.media_type)


def as_download(content: AsyncIterator[bytes], name: str, size: int, media_type: str) -> StreamingHttpResponse:
    """Serve bytes, always as a download: an agent's HTML must never run under the console's origin."""
    headers = {
        "Content-Length": size,
        "Content-Disposition": content_disposition_header(True, name),
        "Content-Security-Policy": "sandbox",
    }
    return StreamingHttpResponse(content, content_type=media_type, headers=headers)


class Files(ApiView):
    permission_classes = [AnyToken]
    parser_classes = [MultiPartParser]

    @classmethod
    def max_bytes(cls) -> int:
        return settings.MAX_FILE_BYTES + FORM_OVERHEAD

    def stage(self) -> Any:
        is_form = self.request.content_type.startswith(MultiPartParser.media_type)
        uploads = [upload for _, each in self.request.FILES.lists() for upload in each] if is_form else []
        if not uploads:
            raise Refused("Send the files as multipart/form-data, as `curl -F files=@report.pdf` does.")
        files = [store.stage(up.name or "", up, up.content_type or "", self.caller.workspace_id) for up in uploads]
        return FileSerializer(files, many=True).data  # type: ignore[arg-type]

    @extend_schema(request={"multipart/form-data": Upload}, responses={201: FileSerializer(many=True)})
    def post(self, request: Request) -> Response:
        """Stage files, to be named in a delegation's `files` within a day."""
        return Response(self.stage(), 201)


class ChatUploads(Files):
    permission_classes = [OwnWorkspace]

    @extend_schema(
        request={"multipart/form-data": Upload},
        responses=inline_serializer("Uploaded", {"files": FileSerializer(many=True)}),
    )
    def post(self, request: Request, workspace_id: UUID) -> Response:  # type: ignore[override]
        """The same as POST /files, where clients of the existing platform look for it."""
        assert self.workspace
        return Response({"files": self.stage()})


class OneFile(ApiView):
    permission_classes = [AnyToken]

    @extend_schema(responses={(200, "*/*"): OpenApiTypes.BINARY})
    def get(self, request: Request, file_id: UUID) -> StreamingHttpResponse:
        return download(store.find(file_id, access.visible_to(self.caller.workspace_id)))


class DelegationFiles(DelegationView):
    @extend_schema(parameters=[PageQuery], responses=AttachmentSerializer(many=True))
    def get(self, request: Request, delegation_id: UUID) -> Response:
        """The files that came with the task, and the artifacts that its agent added."""
        attachments = self.visible.only("id").find(delegation_id).attachments.select_related("file")
        return self.page(attachments, AttachmentSerializer, "id")
