"""Answers the requests of one start of a program. No reply reaches the program before it is in the journal."""

import asyncio
import json
from itertools import takewhile

from molecule_runtime.adapters.cli.dialects.base import Json
from molecule_runtime.adapters.cli.gateway.history import HistoryInserter
from molecule_runtime.adapters.cli.gateway.loopback import Post, Response, error
from molecule_runtime.adapters.cli.gateway.tool_calls import ToolCalls
from molecule_runtime.adapters.cli.gateway.upstream import Upstream
from molecule_runtime.kernel import Stop
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.models.healing import Healer
from molecule_runtime.models.request.options import request_fields
from molecule_runtime.models.request.prompt import BYTES_A_TOKEN, Prompt
from molecule_runtime.models.response import stop_reasons
from molecule_runtime.models.response.faults import BadCall, Overflow, Rejected

MCP_PATH = "/mcp"
REJECTIONS = 3  # passed on in a row, since a program may drop what the provider does not know and ask again
OWN_HEADERS = ("anthropic-beta", "openai-beta", "originator", "user-agent", "x-app", "x-codex-", "x-openai-")


class StartOver(Exception):
    """The program must not see this reply, and is started again from the journal."""


class Gateway:
    def __init__(self, healer: Healer, upstream: Upstream, prompt: Prompt, calls: ToolCalls) -> None:
        self.healer, self.upstream, self.calls = healer, upstream, calls
        self.run, self.dialect = healer.run, upstream.dialect
        self.history = HistoryInserter(self.dialect, upstream.endpoint.model, prompt, healer.conversation, calls)
        loop = asyncio.get_running_loop()
        self.asked: asyncio.Future[None] = loop.create_future()
        self.broken: asyncio.Future[BaseException] = loop.create_future()
        self.rejections: list[Rejected] = []
        self._one_step = asyncio.Lock()
        self._tools: object = None

    async def handle(self, post: Post) -> Response:
        try:
            if post.path == MCP_PATH:
                return await self.calls.mcp(post.body)
            if not post.path.endswith(self.dialect.path):
                return error(404, f"Nothing is served at {post.path}.")
            if not self.asked.done():
                self.asked.set_result(None)
            async with self._one_step:
                return await self._ask(post)
        except (Exception, Stop) as reason:
            if not self.broken.done():
                self.broken.set_result(reason)
            return await asyncio.Future()  # given any answer, the program would go on until it is ended

    async def _ask(self, post: Post) -> Response:
        run, body = self.run, post.body
        headers = {name: value for name, value in post.headers.items() if name.startswith(OWN_HEADERS)}
        latest = takewhile(lambda item: not self.dialect.from_model(item), reversed(body[self.dialect.conversation]))
        results = [each for item in reversed(list(latest)) for each in self.dialect.tool_results(item)]
        if not body.get("stream"):
            return error(400, "Only streamed requests are served here.")
        if self.calls.awaited and not results and body.get("tools") != self._tools:
            return await self._ask_for_a_tool(post, headers)
        self._tools = body.get("tools")
        await self.calls.record(results)
        if nudge := await run.before_step():
            self.history.add_nudge(body, nudge)
        try:
            reply, events = await self.upstream.send(self._full_request(body), headers, run.output)
        except BadCall as bad:
            reply, events = stop_reasons.bad_call(Reply(), str(bad)), []
        except Overflow:
            raise
        except Rejected as rejected:
            self.rejections.append(rejected)
            if len(self.rejections) > REJECTIONS:
                raise
            return error(400, run.journal.mask(str(rejected)))
        self.rejections.clear()
        await self.healer.accepted()
        stored = await run.reply(self.calls.as_stored(reply))
        if "stop" in stored.native:
            raise StartOver
        if stored.calls:
            await run.check()
        await self.calls.expect(reply, stored)
        return Response(200, self.dialect.stream(events), "text/event-stream")

    def _full_request(self, body: Json) -> Json:
        """Add the history and the options to a request, and mask its results so that no secret reaches the model."""
        field = self.dialect.conversation
        items = [self.run.journal.mask(item) if self.dialect.tool_results(item) else item for item in body[field]]
        body = self.history.insert_into(
            self.dialect.amended(body) | request_fields(self.run.spec, self.upstream.endpoint) | {field: items}
        )
        room = self.healer.window.stated and self.healer.window.room  # not a known one: an image is large only as JSON
        if room and len(json.dumps(body, ensure_ascii=False)) > room * BYTES_A_TOKEN:
            raise Overflow("The request is larger than runtime_config.context_window.")
        return body

    async def _ask_for_a_tool(self, post: Post, headers: dict[str, str]) -> Response:
        """Pass on a model call that one of the program's own tools makes, as to read a web page. It is no step."""
        try:
            reply, events = await self.upstream.send(post.body, headers, lambda _: self.run.output())
        except Rejected as rejected:
            return error(400, self.run.journal.mask(str(rejected)))
        await self.run.spend(reply.model, reply.usage, vendor=reply.vendor)
        return Response(200, self.dialect.stream(events), "text/event-stream")
