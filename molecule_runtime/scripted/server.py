"""The scripted model's server: one event loop, on a thread of its own."""

import asyncio
import json
import socket
import threading
import traceback
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Protocol, Self

from molecule_runtime.scripted import chat_completions, messages, responses
from molecule_runtime.scripted.asked import Asked, Refused
from molecule_runtime.scripted.http import Connection
from molecule_runtime.scripted.script import Answer, Fault, Say, Script


class Wire(Protocol):
    """A module that speaks one provider's protocol."""

    PATH: str

    def read(self, body: dict[str, Any]) -> Asked: ...

    def overflow(self, tokens: int, window: int) -> Refused: ...

    def error(self, status: int, message: str, code: str | None) -> dict[str, Any]: ...

    def error_event(self, message: str, code: str | None) -> str: ...

    def response_body(self, answer: Answer) -> dict[str, Any]: ...

    def stream(self, answer: Answer) -> Iterator[str]: ...


WIRES: list[Wire] = [chat_completions, messages, responses]


class ScriptedModel:
    """Serves `scripts` by model name, and `script` to any other. Both may be changed while the server runs."""

    def __init__(
        self,
        script: Script | None = None,
        *,
        scripts: Mapping[str, Script] | None = None,
        key: str = "scripted-model-key",  # "": any key, or none, is taken
        window: int = 1_000_000,  # tokens, at four bytes of the request each
        port: int = 0,
        record: bool = True,
    ) -> None:
        self.script, self.scripts = script, dict(scripts or {})
        self.key, self.window, self.port, self.record = key, window, port, record
        self.requests: list[Asked] = []  # the well-formed ones, as they arrived
        self.refusals: list[str] = []  # what was wrong with the others
        self._tries: Counter[tuple[str, str, int]] = Counter()

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @property
    def env(self) -> dict[str, str]:
        """The secrets that point an agent at this server."""
        addresses = {"OPENAI_BASE_URL": f"{self.url}/v1", "ANTHROPIC_BASE_URL": self.url}
        return addresses | {"OPENAI_API_KEY": self.key, "ANTHROPIC_API_KEY": self.key}

    def __enter__(self) -> Self:
        listener = socket.create_server(("127.0.0.1", self.port), backlog=1024)
        self.port = listener.getsockname()[1]
        self._closed: Future[None] = Future()
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve(listener)], daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set_result(None)
        self._thread.join()

    async def _serve(self, listener: socket.socket) -> None:
        server = await asyncio.start_server(self._serve_connection, sock=listener, backlog=1024)
        await asyncio.wrap_future(self._closed)
        server.close()

    async def _serve_connection(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection = Connection(reader, writer)
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while True:
                await self._handle(connection, *await connection.request())
        writer.close()

    async def _handle(self, connection: Connection, path: str, headers: dict[str, str], body: bytes) -> None:
        wire = next((wire for wire in WIRES if path.endswith(wire.PATH)), None)
        if wire is None:
            await connection.respond(404, messages.error(404, f"Nothing is served at {path}.", None))
            return
        try:
            asked = self._read_request(wire, headers, body)
            say, fault = self._look_up(asked)
        except Refused as refused:
            self.refusals.append(str(refused))
            await connection.respond(refused.status, wire.error(refused.status, str(refused), refused.code))
            return
        if say.gate:
            await say.gate.wait()
        await asyncio.sleep(say.delay)
        await _send_answer(connection, wire, _answer(asked, say, len(body) // 4), fault)

    def _read_request(self, wire: Wire, headers: dict[str, str], body: bytes) -> Asked:
        if self.key and self.key not in (headers.get("x-api-key"), headers.get("authorization", "")[len("Bearer ") :]):
            raise Refused("Incorrect API key provided.", 401)
        try:
            asked = wire.read(json.loads(body))
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise Refused(f"The request is malformed: {error!r}") from None
        asked.check()
        if len(body) // 4 > self.window:
            raise wire.overflow(len(body) // 4, self.window)
        if self.record:
            self.requests.append(asked)
        return asked

    def _look_up(self, asked: Asked) -> tuple[Say, Fault | None]:
        script = self.scripts.get(asked.model, self.script)
        if not script:
            raise Refused(f"The model {asked.model} does not exist.", 404)
        try:
            line = script(asked) if callable(script) else script[min(asked.step, len(script) - 1)]
        except Exception:
            raise Refused(f"The script failed: {traceback.format_exc()}") from None
        if isinstance(line, Fault):
            return Say("This reply never ends well."), line
        say = Say(line) if isinstance(line, str) else line
        place = (asked.model, asked.task, asked.step)
        if (tries := self._tries[place]) >= len(say.faults):
            return say, None
        self._tries[place] += 1
        return say, say.faults[tries]


def _answer(asked: Asked, say: Say, request_tokens: int) -> Answer:
    calls = [
        call.model_copy(update={"id": call.id or f"call_{uuid.uuid4().hex[:20]}", "name": _offered(call.name, asked)})
        for call in say.calls
    ]
    written = len(say.thinking) + len(say.text) + sum(len(call.arguments) for call in calls)
    input_tokens, output_tokens = say.tokens or (request_tokens, written // 4 + 1)
    thinking_tokens = min(len(say.thinking) // 4, output_tokens)
    return Answer(uuid.uuid4().hex, asked, say, calls, input_tokens, output_tokens, thinking_tokens)


def _offered(name: str, asked: Asked) -> str:
    """Find the offered tool that a script means: it names a tool plainly, while an MCP client adds a prefix."""
    return name if name in asked.tools else next((tool for tool in asked.tools if tool.endswith(f"__{name}")), name)


async def _send_answer(connection: Connection, wire: Wire, answer: Answer, fault: Fault | None) -> None:
    streamed = answer.asked.body.get("stream")
    if fault and (fault.status != 200 or (fault.midway == "error" and not streamed)):
        headers = {} if fault.retry_after is None else {"retry-after": str(fault.retry_after)}
        await connection.respond(fault.status, wire.error(fault.status, fault.message, fault.code), headers)
        return
    connection.start(200, "text/event-stream" if streamed else "application/json")
    parts = list(wire.stream(answer)) if streamed else [json.dumps(wire.response_body(answer))]
    if fault:
        parts = parts[: len(parts) // 2] if streamed else [parts[0][: len(parts[0]) // 2]]
    for part in parts if answer.say.pace else ["".join(parts)]:
        await connection.send(part)
        await asyncio.sleep(answer.say.pace)
    if fault and fault.midway == "error":
        await connection.send(wire.error_event(fault.message, fault.code))
    elif fault and fault.midway != "end_early":
        if fault.midway == "stall":
            await connection.reader.read()  # until the client gives up
        raise ConnectionAbortedError
    await connection.send("")
