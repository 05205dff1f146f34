"""Makes the requests to one model in one turn, and mends each that is refused."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from molecule_runtime.kernel import Run
from molecule_runtime.kernel.transcript import Entry, Reply
from molecule_runtime.models import catalogue, stops
from molecule_runtime.models.client import Client
from molecule_runtime.models.conversation import Conversation, Said, Told
from molecule_runtime.models.faults import Denied, Fault, Forbidden, Overflow, Passing, Rejected
from molecule_runtime.models.healing import omissions
from molecule_runtime.models.healing.compaction import compact
from molecule_runtime.models.healing.omissions import Omissions, digest
from molecule_runtime.models.healing.probes import Probes
from molecule_runtime.models.images import Images
from molecule_runtime.models.options import Options, reply_limit, request_fields
from molecule_runtime.models.prompt import Prompt
from molecule_runtime.models.retrying import retrying
from molecule_runtime.tools.base import Tool

REPLY_TOKENS = 16_000  # kept free for a reply, but at most a quarter of the window
FITS_ANY_KNOWN = 3000  # tokens; for a smaller request, no runner needs to read the catalogue
SUSPECT_AFTER = 4  # passing faults in a row, after which the request itself may be their cause
TOO_LONG = "The task, prompt and tools alone are too long for the model."


class Persistent(Rejected):
    """A fault that looks passing, but meets only this request: llama.cpp answers 500 to an image, for one."""

    def __init__(self, passing: Passing) -> None:
        super().__init__(str(passing), passing.status)
        self.passing = passing


class Healer:
    """`ask` is a whole step. A runtime that sends its own requests uses `prompt`, `heal` and `accepted` instead."""

    def __init__(self, run: Run, client: Client) -> None:
        self.run, self.client, self.model = run, client, client.endpoint.model
        self.images = Images(run)
        self.stated_window = Options.of(run.spec).context_window
        self._token_limit: int | None = None  # a minute, once a request has exceeded it
        self._why = ""  # the server's words
        self._start_afresh()

    @property
    def room(self) -> int | None:
        """How many tokens a request may have, if that is known."""
        endpoint = self.client.endpoint
        if window := self.stated_window or catalogue.window(self.model, endpoint.vendor):
            reply = reply_limit(request_fields(self.run.spec, endpoint)) or min(REPLY_TOKENS, window // 4)
            window -= min(reply, window // 2)
        return min(filter(None, (window, self._token_limit)), default=None)

    async def ask(self, system: str, tools: Sequence[Tool], tries: int) -> Reply:
        """The model's next reply, not yet stored."""
        run, self._failures, self._persistent = self.run, 0, 0
        while True:
            prompt = await self.prompt(system, tools)
            try:
                reply = await retrying(run, self.client.endpoint, partial(self._send, prompt), tries)
            except (Rejected, Denied) as fault:
                await self.heal(fault, prompt)
                continue
            if reply.native.get("stop") != stops.REFUSED or not self._leave_out_refusals():
                return await self.accepted(reply)
            await run.spend(reply.model, reply.usage, vendor=reply.vendor)

    async def prompt(self, system: str, tools: Sequence[Tool] = ()) -> Prompt:
        """The conversation as the server is thought to take it, summarised until it fits the window."""
        while True:
            entries, left_out = self._seen()
            self.conversation = conversation = Conversation(entries)
            messages = omissions.alternating(conversation.messages) if left_out.alternate else conversation.messages
            attached = [file for told in messages if isinstance(told, Told) for file in told.files]
            files = [file for file in attached if file.id not in left_out.images]
            await self.images.load(files)
            images = {file.id: self.images.shown[file.id] for file in files if file.id in self.images.shown}
            offered = [tool for tool in tools if not left_out.tools or digest(tool) not in left_out.tools]
            prompt = Prompt(system, messages, offered, images)
            if not self._too_long(prompt):
                return prompt
            try:
                if not await self._summarise():
                    return prompt
            except Rejected:  # the cause is sought when the request itself is refused
                return prompt

    async def heal(self, fault: Fault, prompt: Prompt) -> None:
        """Change what `prompt` gives next. Raises the fault when there is nothing left to try."""
        self._why = self._why or str(fault)
        try:
            if await self._try_next(fault, prompt):
                return
        except Rejected:
            pass  # a summary was refused too
        self._start_afresh()
        if isinstance(fault, Persistent):
            raise fault.passing
        raise Overflow(f"{TOO_LONG} {fault}") if isinstance(fault, Overflow) else fault

    async def accepted(self, reply: Reply) -> Reply:
        """The reply, with the omissions that it took to get it."""
        guessed = {"thinking": "left out earlier thinking", "alternate": "made the roles alternate"}
        done = [*self._done, *(said for name, said in guessed.items() if getattr(self._trial, name))]
        recorded = self._trial.model_dump(exclude_defaults=True)
        if done:
            await self.run.event("healed", model=self.model, how="; ".join(done), why=self._why)
        self._start_afresh()
        return reply.model_copy(update={"native": reply.native | {omissions.KEY: recorded}}) if recorded else reply

    def _start_afresh(self) -> None:
        self._trial = Omissions()
        self._untried: list[list[str]] | None = None
        self._done: list[str] = []
        self._why = ""
        self._takes_bare = False
        self._failures = self._persistent = 0  # the latter is a status

    def _seen(self) -> tuple[list[Entry], Omissions]:
        return omissions.apply(self.run.conversation, self.model, self._trial)

    def _too_long(self, prompt: Prompt) -> bool:
        """For a server that drops the start of a long conversation without a word, as Ollama does."""
        if (tokens := prompt.tokens) < FITS_ANY_KNOWN and not self.stated_window:
            return False
        if not (room := self.room) or tokens <= room:
            return False
        fixed = replace(prompt, messages=[self.conversation.task]).tokens
        room = room if fixed < room else room * 4 // 3  # the estimate errs on the high side
        if fixed > room and self.stated_window:
            raise Overflow(f"{TOO_LONG} They take about {fixed} tokens, and context_window is {self.stated_window}.")
        return fixed <= room < tokens

    async def _send(self, prompt: Prompt) -> Reply:
        try:
            return await self.client.ask(prompt, self.run.output)
        except Passing as fault:
            if fault.status == 429 and 0 < fault.token_limit < prompt.tokens * 3 // 4:
                self._token_limit = fault.token_limit
                raise Overflow(str(fault), 429) from None
            if fault.status and fault.status == self._persistent:
                raise Persistent(fault) from None
            self._failures += 1
            if self._failures != SUSPECT_AFTER or not self._may_cause(prompt, fault):
                raise
            if not await Probes(self.run, self.client, fault.status).takes_bare(prompt):
                raise
            self._persistent, self._takes_bare = fault.status, True
        return await self._send(prompt)

    def _may_cause(self, prompt: Prompt, fault: Passing) -> bool:
        if fault.status == 429:
            return not fault.retry_after and "token" in str(fault).lower()
        return fault.status == 500 and bool(prompt.images or self._guesses(prompt))

    def _guesses(self, prompt: Prompt) -> list[str]:
        """The remedies that lose next to nothing, and that would change this request."""
        replies = [message.reply for message in prompt.messages if isinstance(message, Said)]
        changes = {
            "alternate": omissions.alternating(prompt.messages) != prompt.messages,
            "thinking": any(r.model == self.model and r.native.keys() & omissions.THINKING for r in replies),
        }
        return [name for name, changed in changes.items() if changed]

    def _guess_again(self, prompt: Prompt) -> bool:
        """Try each of those alone, and then both."""
        if self._untried is None:
            names = self._guesses(prompt)
            self._untried = [[name] for name in names] + ([names] if len(names) > 1 else [])
        guess = self._untried.pop(0) if self._untried else []
        self._trial.alternate, self._trial.thinking = "alternate" in guess, "thinking" in guess
        return bool(guess)

    async def _try_next(self, fault: Fault, prompt: Prompt) -> bool:
        if isinstance(fault, Denied) and not isinstance(fault, Forbidden):
            return False
        probes = Probes(self.run, self.client, fault.status)
        if isinstance(fault, Overflow) or fault.status == 429:
            return await self._shrink(probes, prompt)
        if isinstance(fault, Rejected) and self._guess_again(prompt):
            return True
        self._takes_bare = self._takes_bare or await probes.takes_bare(prompt)
        if not self._takes_bare:  # then the conversation is not the cause, and must not be touched
            return isinstance(fault, Rejected) and await self._leave_out_tools(probes, prompt)
        if refused := await probes.refused_images(prompt.images):
            return self._leave_out_images(refused)
        if isinstance(fault, Persistent) or fault.status == 404:  # it may yet be an outage, which must not cost a text
            return False
        if await self._leave_out_texts(probes, omissions.since_accepted(self.run.conversation, self.model), fault):
            return True
        return isinstance(fault, Rejected) and await self._shrink(probes, prompt)

    async def _shrink(self, probes: Probes, prompt: Prompt) -> bool:
        if probes.status == 413 and (refused := await probes.refused_images(prompt.images)):
            return self._leave_out_images(refused)
        try:
            if await self._summarise():
                await self.run.event("healed", model=self.model, how="summarised the older part", why=self._why)
                self._failures = self._persistent = 0
                return self._found(Omissions())
        except Rejected as fault:
            return probes.status != 429 and await self._leave_out_texts(probes, self.run.conversation, fault)
        return bool(prompt.images) and self._leave_out_images(list(prompt.images))

    async def _summarise(self) -> bool:
        async def ask(prompt: Prompt) -> Reply:
            try:
                return await retrying(run, client.endpoint, partial(client.ask, prompt, lambda _: run.output()))
            except Passing as fault:
                raise Overflow(str(fault)) if self._persistent == fault.status == 429 else fault from None

        run, client = self.run, self.client
        return await compact(run, ask, self.conversation, self.room)

    async def _leave_out_tools(self, probes: Probes, prompt: Prompt) -> bool:
        tools = await probes.refused_tools(prompt)
        names = ", ".join(tool.name for tool in tools)
        return bool(tools) and self._found(Omissions(tools=list(map(digest, tools))), f"left out the tools {names}")

    def _leave_out_images(self, ids: list[str]) -> bool:
        names = ", ".join(file.name for file in self.run.files if file.id in ids)
        return self._found(Omissions(images=ids), f"left out the images {names}")

    async def _leave_out_texts(self, probes: Probes, entries: Sequence[Entry], fault: Fault) -> bool:
        known = self._seen()[1].texts
        texts = [text for text in omissions.texts_of(entries) if text.strip() and digest(text) not in known]
        refused = await probes.refused_texts(list(dict.fromkeys([*texts, self.run.task])))
        if self.run.task in refused:
            raise fault  # there is nothing to do without the task
        lengths = {digest(text): await probes.longest_taken(text) for text in refused}
        return bool(refused) and self._found(Omissions(texts=lengths), _of_texts(lengths))

    def _leave_out_refusals(self) -> bool:
        """A model goes on refusing for as long as it sees what it once refused."""
        known = self._seen()[1].texts.keys() | {digest(self.run.task)}
        earlier = dict.fromkeys(set(map(digest, omissions.refused_before(self.run.conversation))) - known, 0)
        if earlier:
            self._why = self._why or "The model refused to answer, as it had earlier in this conversation."
        return bool(earlier) and self._found(Omissions(texts=earlier), _of_texts(earlier))

    def _found(self, more: Omissions, done: str = "") -> bool:
        """Keep a remedy. The guesses before it did not help, and are made again if they must be."""
        self._trial = self._trial.model_copy(update={"thinking": False, "alternate": False}) | more
        self._untried = None
        self._done += [done] if done else []
        return True


def _of_texts(lengths: dict[str, int]) -> str:
    shortened = sum(map(bool, lengths.values()))
    counts = {"left out": len(lengths) - shortened, "shortened": shortened}
    return " and ".join(f"{verb} {n} earlier text{'s' * (n > 1)}" for verb, n in counts.items() if n)
