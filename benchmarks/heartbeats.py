"""Heartbeats of external agents over HTTP, to one web process; and idle long polls.

Targets: 300 a second, with no event for a beat that changes nothing; 1,000 long polls hold no database connection.
"""

import asyncio
import json
import resource
import time
from collections.abc import Iterator

from benchmarks.base import STACK, report
from benchmarks.base.running import web
from benchmarks.course import Observer
from workspaces.agents import tokens
from workspaces.models import Event
from workspaces.setup import lifecycle

AGENTS, BEATS, CLIENTS, POLLS = 200, 3000, 8, 1000
CONNECTIONS = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"


def request(line: str, token: str, body: str = "") -> bytes:
    """By hand, because a full HTTP client would take as much of the two cores as the server does."""
    headers = f"Host: localhost\r\nAuthorization: Bearer {token}\r\nContent-Length: {len(body)}"
    return f"{line} HTTP/1.1\r\n{headers}\r\n\r\n{body}".encode()


async def send_all(port: int, requests: list[bytes]) -> float:
    """Requests a second."""

    async def client(pending: Iterator[bytes]) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for message in pending:
            writer.write(message)
            assert (await reader.readuntil(b"}")).startswith(b"HTTP/1.1 200")
        writer.close()

    began, pending = time.perf_counter(), iter(requests)
    await asyncio.gather(*(client(pending) for _ in range(CLIENTS)))
    return len(requests) / (time.perf_counter() - began)


async def while_polling(port: int, polls: list[bytes], beats: list[bytes]) -> int:
    """The connections that are open meanwhile. Beats still pass, so the polls hold none of the small pool."""
    streams = [await asyncio.open_connection("127.0.0.1", port) for _ in polls]
    for (_, writer), message in zip(streams, polls, strict=True):
        writer.write(message)
    answers = [asyncio.ensure_future(reader.read(1)) for reader, _ in streams]
    await send_all(port, beats)
    assert not any(answer.done() for answer in answers), "a long poll did not wait"
    return int(Observer(STACK.postgres.url, "").ask(CONNECTIONS))


def main() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (4 * POLLS, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    with STACK.running(), web() as client:
        port = client.base_url.port or 80
        ids = [lifecycle.create(name=f"agent {n}", external=True).id for n in range(AGENTS)]
        agents = {str(workspace_id): tokens.issue(workspace_id) for workspace_id in ids}
        beats = [request("POST /registry/heartbeat", t, json.dumps({"workspace_id": w})) for w, t in agents.items()]
        polls = [request(f"GET /workspaces/{w}/activity?type=a2a_receive&wait=60", t) for w, t in agents.items()]

        asyncio.run(send_all(port, beats))
        events = Event.objects.count()
        rate = asyncio.run(send_all(port, beats * (BEATS // AGENTS)))
        events = Event.objects.count() - events
        connections = asyncio.run(while_polling(port, polls * (POLLS // AGENTS), beats))

    figures = {"beats_per_s": round(rate), "events": events, "long_polls": POLLS, "open_connections": connections}
    report("heartbeats", figures, met=rate >= 300 and not events and connections < 20)


if __name__ == "__main__":
    main()
