"""Call the model, run its tool calls, and again, until it answers. All that it knows is in the transcript."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any, Self

from pydantic import BaseModel, Field

from molecule_runtime.adapters.builtin.client import Client
from molecule_runtime.adapters.builtin.compaction import compact
from molecule_runtime.adapters.builtin.conversation import Conversation, Told
from molecule_runtime.adapters.builtin.faults import Overflow, Rejected
from molecule_runtime.adapters.builtin.images import Images
from molecule_runtime.adapters.builtin.prompt import Prompt
from molecule_runtime.kernel import Failure, Reason, Run, Stop
from molecule_runtime.kernel.transcript import Entry, Reply, open_calls
from molecule_runtime.spec import AgentSpec

CONTINUATIONS = 3  # of a reply that the token limit cut off
CHARACTERS_A_TOKEN = 3  # on the low side, so that a conversation is compacted before it fills the window


class Options(BaseModel):
    """This runtime's own keys in `runtime_config`."""

    model_options: dict[str, Any] = {}
    context_window: int | None = Field(default=None, ge=1000)

    @classmethod
    def of(cls, spec: AgentSpec) -> Self:
        return cls.model_validate(spec.runtime_config.model_extra or {})


class Loop:
    def __init__(self, run: Run, client: Client, context_window: int | None) -> None:
        self.run, self.client = run, client
        self.window = context_window and context_window * CHARACTERS_A_TOKEN
        self.images = Images(run)

    async def answer(self) -> str:
        run = self.run
        while (answer := answer_in(run.entries)) is None:
            if calls := open_calls(run.entries):
                await run.call_tools(calls)
            await run.before_step()
            await run.reply(without_broken_calls(await self._ask()))
        return answer

    async def _ask(self) -> Reply:
        run = self.run
        system, tools = await run.system_prompt(), list((await run.tools()).values())
        while True:
            conversation = Conversation(run.conversation)
            if self._too_long(conversation, system) and await compact(run, self.client, conversation, self.window):
                continue
            messages = conversation.messages
            await self.images.load(file for told in messages if isinstance(told, Told) for file in told.files)
            try:
                prompt = Prompt(run.model, system, messages, tools, self.images.shown)
                return await self.client.ask(run, prompt, run.output)
            except Overflow as overflow:
                if not await compact(run, self.client, conversation, self.window):
                    raise Failure(f"The task, prompt and tools alone are too long for the model. {overflow}") from None
            except Rejected:
                if not self.images.drop_earlier():
                    raise

    def _too_long(self, conversation: Conversation, system: str) -> bool:
        """For a server that drops the start of a long conversation without a word, as Ollama does."""
        if not self.window:
            return False
        return len(system) + sum(len(str(message)) for message in conversation.messages) > self.window


def answer_in(entries: Sequence[Entry]) -> str | None:
    """None while the model has more to do."""
    replies = [entry for entry in reversed(entries) if isinstance(entry, Reply)]
    if not replies or replies[0].calls:
        return None
    last, *earlier = replies
    stop = last.native.get("stop")
    if stop == "refused":
        raise Failure(f"The model refused to answer. {last.text}".strip())
    begun = takewhile(lambda reply: reply.native.get("stop") == "cut_off", earlier)
    text = "".join(reversed([last.text, *(reply.text for reply in begun)]))
    if stop not in ("cut_off", "calls_cut_off"):
        return text
    if sum(1 for _ in takewhile(lambda reply: "stop" in reply.native, replies)) <= CONTINUATIONS:
        return None
    why = f"The model's reply was cut off by its token limit {CONTINUATIONS + 1} times in a row."
    raise Stop(Reason.ERROR, f"{why} Raise max_tokens in runtime_config.model_options.", result=text)


def without_broken_calls(reply: Reply) -> Reply:
    """The arguments of a call in a reply that was stopped may be incomplete, and still be valid JSON."""
    if not (reply.calls and (stop := reply.native.get("stop"))):
        return reply
    return reply.model_copy(update={"calls": [], "native": {"stop": "calls_cut_off" if stop == "cut_off" else stop}})
