"""Runs the calls of our tools, which a program makes over MCP, and records the calls of its own."""

import hashlib
import json
import re
import time
from collections.abc import Mapping, Sequence

from molecule_runtime.adapters.cli.dialects.base import Json, ToolResult
from molecule_runtime.adapters.cli.gateway.loopback import Response
from molecule_runtime.kernel import Run, Stop
from molecule_runtime.kernel.execution.calls import LONGEST_RESULT
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Call, Reply, Result, Started, open_calls, unknown_result

SERVER = "molecule"
MCP_VERSION = "2025-06-18"
LONGEST_NAME = 48  # providers take 64 characters, and the program adds its prefix
NOT_RUN = "The agent was restarted before this call began, so it did not run. Call it again if you still need it."


class ToolCalls:
    """Tracks the calls of the latest reply. `Reply.native["own"]` lists the places of the program's own."""

    def __init__(self, run: Run, tools: Mapping[str, Tool], prefix: str) -> None:
        self.run, self.prefix = run, prefix
        self.tools = {_alias(name): tool for name, tool in tools.items()}
        self.ours: list[Call] = []
        self.unclaimed: list[Call] = []
        # With the id that the program knows, which the journal may have replaced.
        self.awaited: list[tuple[str, Call]] = []
        self.began = 0.0

    async def finish_open_calls(self) -> None:
        """Give a result to every call that an earlier start of the program left without one."""
        run = self.run
        own = {call.id for entry in run.entries if isinstance(entry, Reply) for call in _own(entry)}
        for call in open_calls(run.entries):
            if call.id in own:
                not_run = Result(id=call.id, name=call.name, content=NOT_RUN, status="error")
                await run.journal.add(unknown_result(call) if call.id in run.journal.started else not_run)
        await run.call_tools(open_calls(run.entries))

    def as_stored(self, reply: Reply) -> Reply:
        """Give our tools their own names in a reply, and mark the calls that are the program's."""
        names = {self.prefix + alias: tool.name for alias, tool in self.tools.items()}
        own = [n for n, call in enumerate(reply.calls) if call.name not in names]
        calls = [call.model_copy(update={"name": names.get(call.name, call.name)}) for call in reply.calls]
        return reply.model_copy(update={"calls": calls, "native": reply.native | ({"own": own} if own else {})})

    def as_sent(self, reply: Reply) -> Reply:
        """Give our tools the names by which the program knows them."""
        own = _own(reply)
        calls = [c if c in own else c.model_copy(update={"name": self.prefix + _alias(c.name)}) for c in reply.calls]
        return reply.model_copy(update={"calls": calls})

    async def expect(self, sent: Reply, stored: Reply) -> None:
        """Note the calls of a reply that the program is about to get. It will start its own without asking."""
        own = _own(stored)
        self.ours = [call for call in stored.calls if call not in own]
        self.unclaimed, self.began = list(self.ours), time.monotonic()
        self.awaited = [(known.id, call) for known, call in zip(sent.calls, stored.calls, strict=True)]
        for call in own:
            await self.run.journal.add(Started(id=call.id, name=call.name))
            self.run.calls.invoking.add(call.id)  # a gentle stop waits for it

    async def record(self, results: Sequence[ToolResult]) -> None:
        """Store what the program reports of the calls that did not come to us."""
        by_id = {each.call_id: each for each in results}
        in_order = results if len(results) == len(self.awaited) else None  # OpenClaw rewrites ids
        for n, (known_id, call) in enumerate(self.awaited):
            if call.id in self.run.calls.tasks:
                continue
            result = unknown_result(call)
            if reported := by_id.get(known_id) or (in_order[n] if in_order else None):
                status = "error" if reported.failed else "ok"
                seconds = time.monotonic() - self.began
                result = result.model_copy(update={"content": reported.text, "status": status, "seconds": seconds})
            await self.run.journal.add(result)
        self.forget()

    def forget(self) -> None:
        self.run.calls.invoking -= {call.id for _, call in self.awaited if call.id not in self.run.calls.tasks}
        self.ours, self.unclaimed, self.awaited = [], [], []

    async def mcp(self, message: Json) -> Response:
        """Answer one message of MCP's streamable HTTP, as far as a server of tools needs to."""
        if "id" not in message:
            return Response(202)
        answer: Json
        match message.get("method"):
            case "initialize":
                about = {"capabilities": {"tools": {}}, "serverInfo": {"name": SERVER, "version": "1"}}
                answer = {"result": {"protocolVersion": MCP_VERSION, **about}}
            case "ping":
                answer = {"result": {}}
            case "tools/list":
                answer = {"result": {"tools": [_listed(alias, tool) for alias, tool in self.tools.items()]}}
            case "tools/call":
                text, failed = await self._call(message.get("params") or {})
                answer = {"result": {"content": [{"type": "text", "text": text}], "isError": failed}}
            case method:
                answer = {"error": {"code": -32601, "message": f"There is no method {method}."}}
        return Response(200, json.dumps({"jsonrpc": "2.0", "id": message["id"], **answer}))

    async def _call(self, params: Json) -> tuple[str, bool]:
        tool = self.tools.get(params.get("name", ""))
        named = [call for call in self.unclaimed if tool and call.name == tool.name]
        if not named:
            return "The model has made no such call.", True
        call = next((call for call in named if call.parsed == params.get("arguments")), named[0])
        self.unclaimed.remove(call)
        try:
            # All at once: programs go one by one, and the first call to wait would hold up the rest.
            await self.run.call_tools(self.ours)
        except Stop as stop:
            if len(self.ours) == len(self.awaited) or not stop.reason.gentle:
                raise
            # The program's own results come only with its next request, and the turn ends there.
            return "The result comes later.", True
        result = self.run.journal.results[call.id]
        return result.content, result.status != "ok"


def _listed(alias: str, tool: Tool) -> Json:
    return {
        "name": alias,
        "description": tool.description,
        "inputSchema": {"type": "object"} | tool.parameters,
        # Or Claude Code would move a long result to a file, which a resumed turn does not have.
        "_meta": {"anthropic/maxResultSizeChars": 2 * LONGEST_RESULT},
    }


def _own(reply: Reply) -> list[Call]:
    return [reply.calls[n] for n in reply.native.get("own", [])]


def _alias(name: str) -> str:
    """Return a name for a tool that no program sees a need to change."""
    if re.fullmatch(rf"[a-zA-Z]\w{{0,{LONGEST_NAME - 1}}}", name, re.ASCII):
        return name
    plain = re.sub(r"\W", "_", name, flags=re.ASCII).lstrip("_0123456789") or "tool"
    return f"{plain[: LONGEST_NAME - 7]}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"
