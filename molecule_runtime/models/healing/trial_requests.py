"""Small requests that find out which part of a large one a server refuses."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from molecule_runtime.kernel import Run
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import FileRef, Reply
from molecule_runtime.models.calling.client import Client
from molecule_runtime.models.calling.retrying import retrying
from molecule_runtime.models.request.conversation import UserMessage
from molecule_runtime.models.request.images import Image
from molecule_runtime.models.request.prompt import Prompt
from molecule_runtime.models.response import stop_reasons
from molecule_runtime.models.response.faults import Fault, Rejected
from molecule_runtime.text import cut

T = TypeVar("T")

QUESTION = "This is only a test of the connection. Do nothing, and reply with the one word OK."
SHORTEST_CUT = 2000  # characters; a text that is refused at this length is refused for what it says


@dataclass
class TrialRequests:
    """Sends trial requests. Their replies are thrown away, and their tokens counted."""

    run: Run
    client: Client
    status: int  # with which the large request was refused

    async def takes_empty(self, prompt: Prompt) -> bool:
        """Tell whether the server takes the system prompt, the tools and the options, with no conversation."""
        return await self._takes(replace(prompt, messages=[UserMessage(QUESTION)]))

    async def refused_tools(self, prompt: Prompt) -> list[Tool]:
        """Find the tools that the server refuses: none if it refuses even the plainest, since no one is to blame."""

        async def takes(tools: Sequence[Tool]) -> bool:
            return await self.takes_empty(replace(prompt, tools=tools))

        if not prompt.tools:
            return []
        parameters = {"type": "object", "properties": {"text": {"type": "string"}}}
        plain = replace(prompt.tools[0], name="note", description="Take a note.", parameters=parameters)
        return await _refused(prompt.tools, takes) if await takes([plain]) else []

    async def refused_images(self, images: Mapping[str, Image]) -> list[str]:
        async def takes(ids: Sequence[str]) -> bool:
            message = UserMessage(QUESTION, [FileRef(id=n, name=n) for n in ids])
            return await self._takes(Prompt("", [message], (), images))

        return await _refused(list(images), takes)

    async def refused_texts(self, texts: Sequence[str]) -> list[str]:
        return await _refused(texts, self._takes_texts)

    async def longest_taken(self, text: str) -> int:
        """Find to how many characters a refused text must be cut; 0 if that does not help."""
        length = len(text) // 2
        while length >= SHORTEST_CUT and not await self._takes_texts([cut(text, length)]):
            length //= 2
        return length if length >= SHORTEST_CUT else 0

    async def _takes_texts(self, texts: Sequence[str]) -> bool:
        return await self._takes(Prompt("", [UserMessage("\n\n".join([QUESTION, *texts, QUESTION]))]))

    async def _takes(self, prompt: Prompt) -> bool:
        async def ask() -> Reply:
            try:
                return await self.client.ask(prompt, lambda _: self.run.output())
            except Fault as fault:
                raise Rejected(str(fault)) if self.status and fault.status == self.status else fault from None

        await self.run.check()
        try:
            reply = await retrying(self.run, self.client.endpoint, ask)
        except Rejected:
            return False
        await self.run.spend(reply.model, reply.usage, vendor=reply.vendor)
        return reply.native.get("stop") != stop_reasons.REFUSED


async def _refused(items: Sequence[T], takes: Callable[[Sequence[T]], Awaitable[bool]]) -> list[T]:
    """Find, by halving, the items that are refused each on its own."""
    if not items or await takes(items):
        return []
    if (half := len(items) // 2) == 0:
        return list(items)
    return [*await _refused(items[:half], takes), *await _refused(items[half:], takes)]
