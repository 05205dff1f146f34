import inspect
import math
from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import Any

from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import DataError
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponseBase, QueryDict
from django.utils.functional import cached_property
from rest_framework.exceptions import NotFound
from rest_framework.pagination import CursorPagination
from rest_framework.parsers import BaseParser
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.serializers import BaseSerializer
from rest_framework.views import APIView

from molecule_runtime.text import clean
from workspaces.api.access import Caller, OwnWorkspace
from workspaces.api.base.parsing import JsonParser, Negotiation, too_large
from workspaces.api.base.schema import PageQuery
from workspaces.errors import Refused, Unauthenticated
from workspaces.infrastructure.threads import in_thread
from workspaces.models import Workspace

LONGEST_PAGE = 1000


# Building a serializer's fields costs several times more than validating with them, which keeps no state.
_validator: Callable[[Any], BaseSerializer[Any]] = cache(lambda serializer: serializer())


class ApiView(APIView):
    """A DRF view whose handlers may each be sync or async. A sync one runs in one visit to a pooled thread."""

    view_is_async = True
    parser_classes: Sequence[type[BaseParser]] = [JsonParser]
    content_negotiation_class = Negotiation
    http_method_names = ["get", "post", "put", "patch", "delete"]
    page_query: type[PageQuery] = PageQuery
    admin_methods: Collection[str] = ()  # closed to workspace tokens, whatever the permission class says

    @classmethod
    def max_bytes(cls) -> int:
        return settings.MAX_REQUEST_BYTES

    @property
    def caller(self) -> Caller:
        if not isinstance(self.request.auth, Caller):
            raise Unauthenticated("This needs a token.")
        return self.request.auth

    @cached_property
    def workspace(self) -> Workspace:
        """The workspace of the path. Reading it the first time blocks."""
        return Workspace.objects.find(self.kwargs["workspace_id"])

    @cached_property
    def platform_url(self) -> str:
        return settings.PLATFORM_URL or self.request.build_absolute_uri("/").rstrip("/")

    def body(self, serializer: type[BaseSerializer[Any]]) -> dict[str, Any]:
        data = self.request.data
        return dict(_validator(serializer).run_validation({} if isinstance(data, QueryDict) and not data else data))

    def query(self, serializer: type[BaseSerializer[Any]]) -> dict[str, Any]:
        """Return the validated query string. An empty parameter counts as absent."""
        given = {key: value for key, value in clean(self.request.query_params.dict()).items() if value}
        query = dict(_validator(serializer).run_validation(given))
        for name, value in query.items():
            if isinstance(value, float) and not math.isfinite(value):
                raise Refused(f"{name}: A finite number is required.")
        return query

    def page(
        self, rows: QuerySet[Any], serializer: type[BaseSerializer[Any]], *ordering: str, **context: Any
    ) -> Response:
        """Answer with a bare list, and a `Link` header if there is more. The first of `ordering` must never change."""
        pages = CursorPagination()
        pages.ordering, pages.page_size = ordering, min(self.query(self.page_query)["limit"], LONGEST_PAGE)
        try:
            found = pages.paginate_queryset(rows, self.request)
        except (NotFound, ValidationError, ValueError, DataError):
            raise Refused("cursor: Not one that a Link header gave.") from None
        pages.base_url = self.platform_url + self.request.get_full_path()
        link = pages.get_next_link()
        data = serializer(found, many=True, context={"view": self, **context}).data
        return Response(data, headers={"Link": f'<{link}>; rel="next"'} if link else None)

    async def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:  # type: ignore[override]
        self.args, self.kwargs = args, clean(kwargs)
        self.request = self.initialize_request(request)
        self.headers = self.default_response_headers
        method = str(request.method).lower()
        handler: Any = getattr(self, method, None) if method in self.http_method_names else None
        if not inspect.iscoroutinefunction(inspect.unwrap(handler)):
            return await in_thread(self._respond, handler or self.http_method_not_allowed)
        try:
            await in_thread(self.initial, self.request)
            response = await handler(self.request, **self.kwargs)
        except Exception as exception:
            response = self.handle_exception(exception)
        return self._finish(response)

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        super().initial(request, *args, **kwargs)
        length = str(request.META.get("CONTENT_LENGTH", ""))
        if length.isdecimal() and int(length) > self.max_bytes():
            raise too_large(self.max_bytes())

    def _respond(self, handler: Any) -> HttpResponseBase:
        try:
            self.initial(self.request)
            return self._finish(handler(self.request, **self.kwargs))
        except Exception as exception:
            return self._finish(self.handle_exception(exception))

    def _finish(self, response: Any) -> HttpResponseBase:
        response = self.finalize_response(self.request, response)
        response["X-Content-Type-Options"] = "nosniff"
        response.setdefault("Cache-Control", "no-store")
        return response.render() if isinstance(response, Response) else response  # type: ignore[no-any-return]


class OwnWorkspaceView(ApiView):
    """A route under a workspace, for that workspace's own token and the admin's."""

    permission_classes = [OwnWorkspace]
