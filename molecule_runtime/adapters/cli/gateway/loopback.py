"""An HTTP server that lives as long as one program does, on a loopback port, behind a token."""

import asyncio
import json
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

import h11

from molecule_runtime.text import json_object


class Post(NamedTuple):
    path: str
    headers: dict[str, str]
    body: dict[str, Any]


class Response(NamedTuple):
    status: int
    text: str = ""
    media_type: str = "application/json"


class Address(NamedTuple):
    url: str
    token: str


Handler = Callable[[Post], Awaitable[Response]]


@asynccontextmanager
async def serve(handle: Handler) -> AsyncIterator[Address]:
    """Serve `handle` on a free port. Leaving the block cancels the requests under way."""
    token = secrets.token_urlsafe()
    tasks: set[asyncio.Task[None]] = set()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        tasks.add(task := asyncio.create_task(_exchange(reader, writer, token, handle)))
        task.add_done_callback(tasks.discard)
        task.add_done_callback(lambda _: writer.close())

    server = await asyncio.start_server(accept, "127.0.0.1", 0)
    try:
        yield Address(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", token)
    finally:
        server.close()
        for task in tasks:
            task.cancel()


def error(status: int, message: str) -> Response:
    """Make an error response in a form that the clients of both providers read."""
    body = {"type": "error", "error": {"type": "invalid_request_error", "message": message}}
    return Response(status, json.dumps(body))


async def _exchange(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, token: str, handle: Handler) -> None:
    connection = h11.Connection(h11.SERVER)

    async def receive() -> object:
        while (event := connection.next_event()) is h11.NEED_DATA:
            connection.receive_data(await reader.read(256 * 1024))
        return event

    with suppress(OSError, h11.ProtocolError):
        if not isinstance(request := await receive(), h11.Request):
            return
        headers = {name.decode(): value.decode("latin-1") for name, value in request.headers}
        given = headers.get("x-api-key") or headers.get("authorization", "").removeprefix("Bearer ")
        if not secrets.compare_digest(given.encode(), token.encode()):
            response = error(401, "This needs the token that the program was given.")
        elif request.method != b"POST":
            response = error(405, "Only POST is served here.")
        else:
            data = bytearray()
            while isinstance(event := await receive(), h11.Data):
                data += event.data
            path, body = request.target.decode().partition("?")[0], json_object(data)
            response = error(400, "Send a JSON object.") if body is None else await handle(Post(path, headers, body))
        content = response.text.encode()
        fields = {"content-type": response.media_type, "content-length": str(len(content)), "connection": "close"}
        writer.write(connection.send(h11.Response(status_code=response.status, headers=list(fields.items()))) + content)
        await writer.drain()
