"""Just enough HTTP/1.1 to serve a model, and to misbehave on purpose, which a real server will not."""

import asyncio
import json
from typing import Any


class Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader, self.writer = reader, writer

    async def request(self) -> tuple[str, dict[str, str], bytes]:
        """Read the next request's path, headers and body."""
        first, *lines = (await self.reader.readuntil(b"\r\n\r\n")).decode("latin-1").strip().split("\r\n")
        headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
        body = await self.reader.readexactly(int(headers.get("content-length", 0)))
        while headers.get("transfer-encoding") == "chunked":
            size = int(await self.reader.readline(), 16)
            body += (await self.reader.readexactly(size + 2))[:size]
            if not size:
                break
        return first.split()[1].partition("?")[0], headers, body

    def start(self, status: int, media_type: str, headers: dict[str, str] | None = None) -> None:
        fields = {"content-type": media_type, "transfer-encoding": "chunked", **(headers or {})}
        lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        self.writer.write(f"HTTP/1.1 {status} Scripted\r\n{lines}\r\n".encode())

    async def send(self, text: str) -> None:
        """Send a part of the body. An empty one ends it."""
        data = text.encode()
        self.writer.write(b"%x\r\n%b\r\n" % (len(data), data))
        await self.writer.drain()

    async def respond(self, status: int, body: dict[str, Any], headers: dict[str, str] | None = None) -> None:
        self.start(status, "application/json", headers)
        await self.send(json.dumps(body))
        await self.send("")
