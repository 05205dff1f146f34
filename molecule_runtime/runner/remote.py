"""The kernel's ports, served from another process: by the worker to its runner, or by the platform over HTTP.

`RemotePorts` turns each port method into a named operation with JSON arguments. The platform performs them in
`delegations.executors.operations`.
"""

import asyncio
import base64
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from pydantic import BaseModel

from molecule_runtime.kernel.ending import Ending, Failure, Reason, Stop
from molecule_runtime.kernel.ports import Critic, Offer, Ports
from molecule_runtime.kernel.request import Request
from molecule_runtime.kernel.store import WRITE, Item, Listing, Search, Write
from molecule_runtime.kernel.tool import Pending, Tool, current_call
from molecule_runtime.kernel.transcript import Call, Entry, FileRef, Head, State, Usage
from molecule_runtime.runner import frames
from molecule_runtime.spec import AgentSpec, Scope
from molecule_runtime.workdir.copies import Copies
from molecule_runtime.workdir.nodes import Stored
from molecule_runtime.workdir.syncing import SyncedWorkdir

OUTPUT_EVERY_S = 0.25  # each piece of streamed text becomes a row


class Assignment(BaseModel):
    """A turn's work, and what earlier turns made of it."""

    request: Request
    entries: list[Entry] = []
    head: Head = Head()
    budgeted: bool = False  # without a budget, no step waits to ask about one
    reviewed: bool = False  # nor about a decision, unless an earlier turn asked for an approval


class OfferedTool(BaseModel):
    name: str
    description: str
    parameters: dict[str, Any]
    idempotent: bool = False


class RemoteOffer(BaseModel):
    tools: list[OfferedTool] = []
    briefing: str = ""
    own_tools: bool = True


class TurnLink:
    """A turn's end of its channel. It falls silent when the turn ends, since the channel then serves another."""

    numbers = itertools.count(1)

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self.writer: asyncio.StreamWriter | None = writer
        self.answers: dict[int, asyncio.Future[dict[str, Any]]] = {}

    async def call(self, op: str, args: dict[str, Any]) -> dict[str, Any]:
        """Have the far side perform an operation, and return what `answer` gave there."""
        number = next(self.numbers)
        answered = self.answers[number] = asyncio.Future[dict[str, Any]]()
        self.send(op=op, args=args, number=number)
        return await answered

    def tell(self, op: str, args: dict[str, Any]) -> None:
        """Send an operation in order with the calls, without waiting for it."""
        self.send(op=op, args=args)

    def send(self, **frame: Any) -> None:
        if self.writer:
            self.writer.write(frames.encode(**frame))

    def deliver(self, number: int, answered: dict[str, Any]) -> None:
        if (waiting := self.answers.pop(number, None)) and not waiting.done():
            waiting.set_result(answered)


def answer(operation: Callable[[], Any]) -> dict[str, Any]:
    """Perform an operation, and encode what it returned or raised."""
    try:
        return {"value": operation()}
    except Pending as pending:
        return {"pending": str(pending)}
    except Failure as failure:
        return {"failure": str(failure)}
    except Stop as stop:
        return {"stop": stop.reason, "detail": stop.detail}


def outcome(answered: dict[str, Any]) -> Any:
    """Decode an `answer`: return or raise as the operation did."""
    match answered:
        case {"pending": why}:
            raise Pending(why)
        case {"failure": why}:
            raise Failure(why)
        case {"stop": reason, "detail": detail}:
            raise Stop(Reason(reason), detail)
    return answered["value"]


def for_http(fields: dict[str, Any]) -> dict[str, Any]:
    """Put the lists of chunks among an operation's arguments, or in its answer, into base64."""

    def encoded(value: Any) -> Any:
        is_raw = isinstance(value, list) and value and isinstance(value[0], bytes | memoryview)
        return [base64.b64encode(chunk).decode() for chunk in value] if is_raw else value

    return {name: encoded(value) for name, value in fields.items()}


class RemotePorts:
    def __init__(self, link: TurnLink, assignment: Assignment) -> None:
        self.link, self.assignment = link, assignment
        self.entries: Sequence[Entry] = assignment.entries
        self.head = assignment.head
        self.workdir: SyncedWorkdir | None = None
        self._staged: dict[str, Write] = {}
        self._unsent = ""

    def add_workdir(self, spec: AgentSpec, copies: Copies) -> None:
        self.workdir = SyncedWorkdir(spec, self.assignment.request, self.entries, copies, self)

    def ports(self, critic: Critic | None = None) -> Ports:
        return Ports(
            audit=self,
            budget=self if self.assignment.budgeted else None,
            critic=critic,
            checkpointer=self,
            palette=self,
            approver=self,
            delivery=self,
            files=self,
            decisions=self if self.assignment.reviewed else None,
            workdir=self.workdir,
            store=self,
        )

    async def begin(self, request: Request) -> "RemotePorts":
        return self

    async def save(self, entry: Entry, head: Head) -> Stop | None:
        change = self.workdir.staged if self.workdir else None
        beside = {"files": dict(change)} if change else {}
        if isinstance(entry, State) and (write := self._staged.pop(str(entry.data.get(WRITE)), None)):
            beside["write"] = write.model_dump(mode="json")
        outdated = await self._call("save", entry=entry.model_dump(mode="json"), head=head.model_dump(), **beside)
        if self.workdir:
            self.workdir.stored()
        return Stop(Reason.RESTART, outdated) if outdated else None

    async def event(self, name: str, payload: dict[str, Any]) -> None:
        self.link.tell("event", {"name": name, "payload": payload})

    async def finish(self, ending: Ending) -> None:
        self._flush()

    async def check(self) -> str:
        return str(await self._call("check_budget"))

    async def offer(self) -> Offer:
        offer = RemoteOffer.model_validate(await self._call("offer"))
        tools = [Tool(**dict(tool), invoke=partial(self._call_tool, tool.name)) for tool in offer.tools]
        return Offer(tools, offer.briefing, offer.own_tools)

    async def review(self, call: Call, key: str) -> str:
        return str(await self._call("review", call=call.model_dump(), key=key))

    async def reviewed(self, key: str) -> Call | None:
        return Call(**call) if (call := await self._call("reviewed", key=key)) else None

    def output(self, text: str) -> None:
        if not self._unsent:
            asyncio.get_running_loop().call_later(OUTPUT_EVERY_S, self._flush)
        self._unsent += text

    async def artifact(self, name: str, content: bytes, media_type: str, key: str) -> FileRef:
        encoded = base64.b64encode(content).decode()
        return FileRef(**await self._call("add_artifact", name=name, content=encoded, media_type=media_type, key=key))

    async def read(self, file_id: str) -> bytes:
        return base64.b64decode(await self._call("read_file", file_id=file_id))

    async def search(self, search: Search) -> list[Item]:
        return [Item(**item) for item in await self._call("search_store", search=search.model_dump(mode="json"))]

    async def namespaces(self, listing: Listing) -> list[list[str]]:
        return list(await self._call("list_store", listing=listing.model_dump()))

    def stage(self, write: Write) -> None:
        self._staged[str(write.id)] = write

    async def open_workdir(self, scope: Scope, stamp: str | None) -> Stored:
        return Stored.model_validate(await self._call("open_workdir", scope=scope, stamp=stamp))

    async def missing_chunks(self, ids: list[str]) -> list[str]:
        return list(await self._call("missing_chunks", ids=ids))

    async def put_chunks(self, chunks: list[bytes]) -> None:
        await self._call("put_chunks", contents=[memoryview(chunk) for chunk in chunks])

    async def group_chunks(self, ids: list[str]) -> list[list[str]]:
        return list(await self._call("group_chunks", ids=ids))

    async def get_chunks(self, ids: list[str]) -> list[bytes]:
        return [base64.b64decode(c) if isinstance(c, str) else c for c in await self._call("get_chunks", ids=ids)]

    # The far side does the rest in the transaction that stores an entry or ends the turn, so none is done twice.

    async def start(self, request: Request) -> None: ...

    async def step(self, entry: Entry) -> None: ...

    async def spend(self, model: str, usage: Usage) -> None: ...

    async def complete(self) -> None: ...

    async def fail(self) -> None: ...

    async def _call_tool(self, name: str, arguments: dict[str, Any]) -> Any:
        return await self._call("call_tool", name=name, arguments=arguments, key=current_call().idempotency_key)

    async def _call(self, op: str, **args: Any) -> Any:
        self._flush()
        return outcome(await self.link.call(op, args))

    def _flush(self) -> None:
        if self._unsent:
            self.link.tell("output", {"text": self._unsent})
            self._unsent = ""
