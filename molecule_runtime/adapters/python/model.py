"""The workspace's model, as a `python` agent calls it."""

import functools
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

from molecule_runtime.adapters.python import outcomes, strands
from molecule_runtime.adapters.python.errors import ModelError
from molecule_runtime.adapters.python.execution import Execution, Make, Outcome
from molecule_runtime.adapters.python.replay import MODEL
from molecule_runtime.adapters.python.strands import Strand
from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.execution.critic import DefaultCritic
from molecule_runtime.kernel.faults import stop_for
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Entry, FileRef, Input, Nudge, PlacedCall, Reply, Result
from molecule_runtime.models.calling.retrying import retrying
from molecule_runtime.models.healing import Healer
from molecule_runtime.models.request.conversation import Conversation
from molecule_runtime.models.request.images import Images
from molecule_runtime.models.request.prompt import Prompt
from molecule_runtime.models.response import stop_reasons
from molecule_runtime.models.session import Session
from molecule_runtime.text import clean

Message = str | Mapping[str, Any] | Reply | Result
Messages = str | Sequence[Message]


class Options(TypedDict, total=False):
    system: str  # in place of the workspace's system prompt
    tools: Iterable[Tool]  # that the model may ask for
    files: Sequence[FileRef]  # attachments that go with the last message of the user
    stream: bool  # False keeps the text from those who follow the work


class Model:
    """What a function gets as `model`. Each call is a step. Async code awaits the methods that begin with `a`.

    A message is the user's text, a dict with `role` and `content`, a reply of `chat`, or a result of `Tools.run`.
    """

    def __init__(self, execution: Execution, session: Session) -> None:
        self._execution, self._run, self._session = execution, execution.run, session
        self._images = Images(self._run)

    def ask(self, messages: Messages, **options: Unpack[Options]) -> str:
        """Return the text of the model's reply. Raises `ModelError` if the request is refused."""
        return self.chat(messages, **options).text

    async def aask(self, messages: Messages, **options: Unpack[Options]) -> str:
        return (await self.achat(messages, **options)).text

    def chat(self, messages: Messages, **options: Unpack[Options]) -> Reply:
        """Return the model's reply, with its `text` and the `calls` of tools that it asks for."""
        strand = strands.required_for("The model")
        return self._reply(strand.perform(*self._call(strand, messages, options)))

    async def achat(self, messages: Messages, **options: Unpack[Options]) -> Reply:
        strand = strands.required_for("The model")
        return self._reply(await strand.aperform(*self._call(strand, messages, options)))

    def _reply(self, outcome: Outcome) -> Reply:
        if isinstance(outcome, Result):
            outcomes.unpack(self._execution, outcome)  # raises
        assert isinstance(outcome, Reply)
        return outcome.model_copy(deep=True)

    def _call(self, strand: Strand, messages: Messages, options: Options) -> tuple[PlacedCall, Make]:
        if unknown := options.keys() - Options.__optional_keys__:
            raise TypeError(f"The model takes no {unknown.pop()}. Settings belong in runtime_config.model_options.")
        entries, system = _read(messages, options.get("files", ()))
        options = options | ({"system": system} if system else {}) | {"tools": list(options.get("tools", ()))}
        said = [entry.content if isinstance(entry, Result) else entry.text for entry in entries]
        # Neither the system prompt nor the tools count: they may be improved while work is under way.
        call = strand.call("model", MODEL, {"last message": said[-1]}, said)
        return call, functools.partial(self._make, entries, options)

    async def _make(self, entries: Sequence[Entry], options: Options, call: PlacedCall) -> Outcome:
        run, began = self._run, time.monotonic()
        nudge = await run.before_step(functools.partial(self._advise, entries))
        try:
            reply = await self._finished_reply([*entries, Nudge(text=nudge)] if nudge else entries, options)
        except Failure as fault:
            if not (stop := stop_for(fault)).reason.final:
                raise stop from None
            refusal = outcomes.raised(self._execution, MODEL, ModelError(str(fault)))
            return await run.journal.add(refusal.model_copy(update={"id": call.id, "place": call.place}))
        return await run.reply(reply.model_copy(update={"place": call.place, "seconds": time.monotonic() - began}))

    def _advise(self, entries: Sequence[Entry]) -> str:
        """Judge only what the model has done since the user's last message. Code may ask as often as it likes."""
        asked = max(n for n, entry in enumerate(entries) if isinstance(entry, Input))
        critic = DefaultCritic(max_steps=self._run.spec.runtime_config.max_steps, idle_timeout=math.inf)
        critic.recall(entries[asked:])
        return critic.advise()

    async def _finished_reply(self, entries: Sequence[Entry], options: Options) -> Reply:
        """Ask, and again while the reply is cut off, until the model has answered or asks for tools."""
        replies: list[Reply] = []
        while True:
            replies.append(reply := await self._ask([*entries, *replies], options))
            if reply.calls:
                return reply
            if "stop" in reply.native:
                await self._run.spend(reply.model, reply.usage, vendor=reply.vendor)
            if (text := stop_reasons.answer_in(replies)) is not None:
                return reply.model_copy(update={"text": text})

    async def _ask(self, entries: Sequence[Entry], options: Options) -> Reply:
        run = self._run
        await self._images.load(options.get("files", ()))
        system = clean(options["system"]) if "system" in options else await run.system_prompt()
        prompt = Prompt(system, Conversation(entries).messages, list(options["tools"]), self._images.shown)
        output = run.output if options.get("stream", True) else lambda _: run.output()

        async def ask(healer: Healer, tries: int) -> Reply:
            client = healer.client
            return await retrying(run, client.endpoint, lambda: client.ask(prompt, output), tries)

        return await self._session.call(ask)


def _read(messages: Messages, files: Sequence[FileRef]) -> tuple[list[Input | Reply | Result], str]:
    """Return the messages as entries of a transcript, and the system prompt that is among them."""
    entries: list[Input | Reply | Result] = []
    system = []
    for message in [messages] if isinstance(messages, str) else messages:
        match message:
            case Reply() | Result():
                entries.append(message)
            case str(text) | {"role": "user", "content": str(text)}:
                entries.append(Input(text=clean(text)))
            case {"role": "assistant", "content": str(text)} if not message.get("tool_calls"):
                entries.append(Reply(text=clean(text)))
            case {"role": "system" | "developer", "content": str(text)}:
                system.append(text)
            case _:
                raise TypeError(
                    "A message must be a text, a dict with a role (system, user or assistant) and a text as its "
                    f"content, a reply of model.chat or a result of tools.run, and not {message!r:.200}."
                )
    if not (asked := [entry for entry in entries if isinstance(entry, Input)]):
        raise TypeError("The model needs at least one message of the user.")
    asked[-1].files = list(files)
    return entries, "\n\n".join(system)
