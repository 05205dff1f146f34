import re
from bisect import bisect_left
from collections.abc import AsyncIterator
from typing import Any, get_args
from urllib.parse import quote, urlencode
from uuid import UUID

from django.http import StreamingHttpResponse
from django.urls.converters import PathConverter
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.utils.urls import replace_query_param

from delegations.doors.base import DelegationView
from delegations.doors.rest.files import as_download
from delegations.features.files.store import UNKNOWN_TYPE
from delegations.features.workdirs import reading
from delegations.models import Delegation, WorkdirFile
from molecule_runtime.workdir import nodes
from workspaces.api.base import PageQuery, in_thread
from workspaces.api.base.view import LONGEST_PAGE
from workspaces.errors import Forbidden

KINDS = get_args(nodes.Kind)


class AnyPath(PathConverter):
    regex = r"[\s\S]+"  # a name may hold a newline


class StepQuery(serializers.Serializer[Any]):
    step = serializers.IntegerField(min_value=0, required=False, help_text="Counted as a retry's `from_step` is.")


class ListingQuery(StepQuery, PageQuery):
    kind = serializers.ChoiceField(KINDS, required=False, help_text="By default, every kind but `left_out`.")


class ChangesQuery(StepQuery, PageQuery):
    cursor = serializers.RegexField(
        r"^[0-9]{1,12}\Z", required=False, help_text="Taken from the `Link` header of the page before."
    )


class FileQuery(StepQuery):
    escaped = serializers.BooleanField(default=False, help_text="A listing's `url` sets it for some odd names.")


class NodeSerializer(serializers.Serializer[Any]):
    path = serializers.SerializerMethodField()
    kind = serializers.ChoiceField(KINDS)
    size = serializers.IntegerField()

    def get_path(self, node: Any) -> str:
        return reading.readable(node.path)


class WorkdirFileSerializer(NodeSerializer):
    mode = serializers.SerializerMethodField(help_text="In octal.")
    target = serializers.SerializerMethodField(help_text="Of a link.")
    url = serializers.SerializerMethodField(help_text="Of a file's bytes.")

    def get_mode(self, file: WorkdirFile) -> str:
        return f"{file.mode:04o}"

    def get_target(self, file: WorkdirFile) -> str | None:
        return reading.readable(file.target) or None

    def get_url(self, file: WorkdirFile) -> str | None:
        if file.kind != "file":
            return None
        view, name = self.context["view"], reading.readable(file.path)
        query = {} if self.context["step"] is None else {"step": self.context["step"]}
        if nodes.escape(name) != file.path:  # bytes that are no UTF-8 would not survive the server's decoding
            name, query["escaped"] = file.path, "true"
        url = f"{view.platform_url}/delegations/{view.kwargs['delegation_id']}/workdir/{quote(name)}"
        return f"{url}?{urlencode(query)}" if query else url


class WorkdirChangeSerializer(NodeSerializer):
    step = serializers.SerializerMethodField()
    change = serializers.ChoiceField(["added", "changed", "deleted"])

    def get_step(self, change: Any) -> int:
        return min(bisect_left(positions := self.context["positions"], change.position) + 1, len(positions))


def download(delegation: Delegation, path: str, step: int | None) -> StreamingHttpResponse:
    """Serve the file at an escaped path."""
    file = reading.find(reading.files_of(delegation, step), path)
    pieces = reading.content(delegation.target_id, file)

    async def stream(piece: bytes) -> AsyncIterator[bytes]:
        while piece:
            yield piece
            piece = await in_thread(lambda: next(pieces, b""))

    name = re.sub(r"[\x00-\x1f\x7f]", "_", reading.readable(path).rpartition("/")[2])
    first = next(pieces, b"")  # now, while a fault can still be the answer
    return as_download(stream(first), name, file.size, UNKNOWN_TYPE)


class WorkdirView(DelegationView):
    def delegation(self, delegation_id: UUID) -> Delegation:
        """Files are not masked and may be of other callers' work, so whoever asked for the work may not read them."""
        delegation = self.visible.only("target").find(delegation_id)
        if not self.caller.speaks_for(delegation.target_id):
            raise Forbidden("Only the admin and the workspace that does the work may read its workdir.")
        return delegation


class Listing(WorkdirView):
    page_query = ListingQuery

    @extend_schema(
        operation_id="delegations_workdir_list", parameters=[ListingQuery], responses=WorkdirFileSerializer(many=True)
    )
    def get(self, request: Request, delegation_id: UUID) -> Response:
        """The files of its workdir, as of its last finished step or of `step`."""
        delegation, query = self.delegation(delegation_id), self.query(ListingQuery)
        files = reading.files_of(delegation, query.get("step")).defer("chunks")
        files = files.filter(kind=query["kind"]) if "kind" in query else files.exclude(kind="left_out")
        return self.page(files, WorkdirFileSerializer, "path", step=query.get("step"))


class OneFile(WorkdirView):
    @extend_schema(parameters=[FileQuery], responses={(200, UNKNOWN_TYPE): OpenApiTypes.BINARY})
    def get(self, request: Request, delegation_id: UUID, path: str) -> StreamingHttpResponse:
        """Download one file of its workdir. A link is not followed."""
        delegation, query = self.delegation(delegation_id), self.query(FileQuery)
        return download(delegation, path if query["escaped"] else nodes.escape(path), query.get("step"))


class Changes(WorkdirView):
    @extend_schema(parameters=[ChangesQuery], responses=WorkdirChangeSerializer(many=True))
    def get(self, request: Request, delegation_id: UUID) -> Response:
        """What each step, or the one `step`, added to its workdir, changed and deleted."""
        delegation, query = self.delegation(delegation_id), self.query(ChangesQuery)
        snapshots = reading.snapshots_of(delegation, query.get("step")).values_list("id", flat=True)
        start, count = int(query.get("cursor", 0)), min(query["limit"], LONGEST_PAGE)
        changes = reading.changes(snapshots, start, count + 1)
        context = {"positions": reading.step_positions(delegation)}
        response = Response(WorkdirChangeSerializer(changes[:count], many=True, context=context).data)
        if len(changes) > count:
            link = replace_query_param(self.platform_url + request.get_full_path(), "cursor", start + count)
            response["Link"] = f'<{link}>; rel="next"'
        return response
