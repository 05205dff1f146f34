"""Turns whatever goes wrong into `{"error": "a sentence that names the cause"}`."""

import logging
from collections.abc import Iterator
from typing import Any

from django.core import exceptions as django
from django.core.signals import got_request_exception
from django.db import DataError, InterfaceError, OperationalError
from django.http import Http404, HttpRequest, JsonResponse
from rest_framework import exceptions
from rest_framework.settings import api_settings

from molecule_runtime.text import clean, preview
from workspaces.errors import Refused
from workspaces.infrastructure import disk
from workspaces.infrastructure.storage import StorageError, health

logger = logging.getLogger(__name__)

REFUSALS = {"25006": "The database is read-only", "53100": f"{disk.DATABASE} is full"}  # by SQLSTATE


def error(status: int, message: str, /, **more: Any) -> JsonResponse:
    headers = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "5"}}.get(status)
    return JsonResponse({"error": preview(clean(message), 2000), **more}, status=status, headers=headers)


def error_response(exception: Exception, context: dict[str, Any]) -> JsonResponse:
    match exception:
        case Refused():
            return error(exception.status_code, str(exception))
        case exceptions.APIException():
            return error(exception.status_code, " ".join(_sentences(exception.detail)))
        case Http404():
            return error(404, str(exception) or "Not found.")
        case django.ValidationError():
            return error(400, " ".join(exception.messages))
        case django.DisallowedHost():
            return error(400, "The request's host is not listed in MOLECULE_ALLOWED_HOSTS.")
        case django.RequestDataTooBig():
            return error(413, "The request is too large.")
        case django.SuspiciousOperation() | django.BadRequest():
            return error(400, str(exception))
        case DataError():
            return error(400, f"A value does not fit the database: {str(exception).splitlines()[0]}.")
        case OperationalError() | InterfaceError():
            logger.warning("The database is unavailable: %s", exception)
            state = getattr(exception.__cause__, "sqlstate", "")
            return _unavailable(REFUSALS.get(state, "The database is unavailable"))
        case StorageError():
            health.note(exception)
            return _unavailable(exception.summary)
        case OSError() if disk.is_full(exception):
            disk.note_refusal(disk.FILES)
            return _unavailable(f"{disk.FILES} is full")
    logger.error("A request failed: %r", context.get("request"), exc_info=exception)
    got_request_exception.send(None, request=context.get("request"))
    return error(500, "The platform failed on this request; its log has the cause.")


def no_route(request: HttpRequest, exception: Exception | None = None) -> JsonResponse:
    hint = "Leave out the final slash." if request.path.endswith("/") else "Ids in a path are lower-case UUIDs."
    return error(404, f"Nothing is at {preview(request.path)}. {hint}")


def _unavailable(cause: str) -> JsonResponse:
    return error(503, f"{cause}; try again shortly.", code="platform_unavailable")


def _sentences(detail: Any, path: str = "") -> Iterator[str]:
    if isinstance(detail, dict):
        for key, inner in detail.items():
            whole = key == api_settings.NON_FIELD_ERRORS_KEY
            yield from _sentences(inner, path if whole else f"{path}.{key}".lstrip("."))
    elif isinstance(detail, list):
        for inner in detail:
            yield from _sentences(inner, path)
    else:
        yield f"{path}: {detail}" if path else str(detail)
