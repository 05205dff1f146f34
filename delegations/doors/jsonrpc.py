"""For a door that hands a JSON-RPC request to its protocol's SDK, which expects ASGI."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from rest_framework.response import Response

PARSE_ERROR, INVALID_REQUEST, INVALID_PARAMS = -32700, -32600, -32602


def has_method(body: Any) -> bool:
    return isinstance(body, dict) and isinstance(body.get("method"), str)


def error(code: int, message: str, request: Any = None, *, status: int = 200, **more: Any) -> Response:
    """Answer a request, or whatever was sent as one, with an error."""
    request_id = request.get("id") if isinstance(request, dict) and type(request.get("id")) in (str, int) else None
    return Response({"jsonrpc": "2.0", "id": request_id, "error": {"code": code, "message": message, **more}}, status)


def as_asgi(
    body: dict[str, Any], headers: Mapping[str, str]
) -> tuple[dict[str, Any], Callable[[], Awaitable[dict[str, Any]]]]:
    """Return the `scope` and `receive` of a POST with this body. The headers' names must be in lower case."""
    events: asyncio.Queue[dict[str, Any]] = asyncio.Queue()  # after the body it blocks, as while a client stays
    events.put_nowait({"type": "http.request", "body": json.dumps(body, ensure_ascii=False).encode()})
    encoded = [(name.encode(), value.encode("latin-1", "replace")) for name, value in headers.items()]
    return {"type": "http", "method": "POST", "path": "/", "query_string": b"", "headers": encoded}, events.get
