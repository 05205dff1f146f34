"""Makes the requests to one model in one turn, and has each that is refused mended."""

from collections.abc import Sequence
from functools import partial

from molecule_runtime.kernel import Run
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.models.calling.client import Client
from molecule_runtime.models.calling.retrying import retrying
from molecule_runtime.models.healing import omissions
from molecule_runtime.models.healing.compaction import compact, withdraw
from molecule_runtime.models.healing.remedies import SUSPECTED, PersistentFault, Remedies
from molecule_runtime.models.healing.trial_requests import TrialRequests
from molecule_runtime.models.healing.window import TOO_LONG, Window
from molecule_runtime.models.request.conversation import Conversation, UserMessage
from molecule_runtime.models.request.images import Images
from molecule_runtime.models.request.prompt import Prompt
from molecule_runtime.models.response import stop_reasons
from molecule_runtime.models.response.faults import Denied, Fault, Forbidden, Overflow, Passing, Rejected

SUSPECT_AFTER = 4  # passing faults in a row, after which the request itself may be their cause
A_MINUTE_S = 60


class Healer:
    """Makes a whole step with `ask`. A runtime that sends its own requests uses `prompt`, `heal` and `accepted`."""

    def __init__(self, run: Run, client: Client, *, writes_requests: bool = True) -> None:
        """Without `writes_requests`, the runtime takes only the conversation's texts, and orders them itself."""
        self.run, self.client, self.writes_requests = run, client, writes_requests
        self.images, self.window = Images(run), Window(run.spec, client.endpoint)
        self._reset()

    def _reset(self) -> None:
        self.remedies = Remedies(self.run, self.client, self._summarise_on_trial, guess=self.writes_requests)
        self._unsummarised: Conversation | None = None
        self._failures = 0
        self._persistent_status = 0

    async def ask(self, system: str, tools: Sequence[Tool], tries: int) -> Reply:
        """Get the model's next reply, without storing it."""
        self._reset()
        while True:
            prompt = await self.prompt(system, tools)
            try:
                reply = await retrying(self.run, self.client.endpoint, partial(self._send, prompt), tries)
            except (Rejected, Denied) as fault:
                await self.heal(fault, prompt)
                continue
            if reply.native.get("stop") != stop_reasons.REFUSED or not self.remedies.leave_out_refusals():
                await self.accepted()
                return reply
            await self.run.spend(reply.model, reply.usage, vendor=reply.vendor)

    async def prompt(self, system: str, tools: Sequence[Tool] = ()) -> Prompt:
        """Build the conversation as the server is thought to take it, summarised until it fits the window."""
        while True:
            entries, left_out = omissions.apply(self.run.conversation, self.client.endpoint.model, self.remedies.trial)
            self.conversation = conversation = Conversation(entries)
            messages = omissions.alternating(conversation.messages) if left_out.alternate else conversation.messages
            attached = [file for message in messages if isinstance(message, UserMessage) for file in message.files]
            files = [file for file in attached if file.id not in left_out.images]
            await self.images.load(files)
            images = {file.id: self.images.shown[file.id] for file in files if file.id in self.images.shown}
            offered = [tool for tool in tools if not left_out.tools or omissions.digest(tool) not in left_out.tools]
            prompt = Prompt(system, messages, offered, images)
            if not self.window.needs_summary(prompt, conversation.task):
                return prompt
            try:
                if not await self._summarise():
                    return prompt
            except Rejected:  # the cause is sought when the request itself is refused
                return prompt

    async def heal(self, fault: Fault, prompt: Prompt) -> None:
        """Change what `prompt` gives next. Raises the fault when there is nothing left to try."""
        try:
            if await self.remedies.try_next(fault, prompt):
                return
        except (Rejected, Forbidden):
            pass  # the task itself is refused, or even the smallest request for a summary
        if self._unsummarised:
            await withdraw(self.run, self._unsummarised)
        self._reset()
        if isinstance(fault, PersistentFault):
            await self.run.save_state({SUSPECTED: fault.status})
            fault.passing.retry_after = max(fault.passing.retry_after, A_MINUTE_S)
            fault.passing.shared = False
            raise fault.passing
        raise Overflow(f"{TOO_LONG} {fault}") if isinstance(fault, Overflow) else await self.reclassify(fault, prompt)

    async def reclassify(self, fault: Fault, prompt: Prompt) -> Fault:
        """Make a 403 the work's own fault if the server takes another request: no new key would mend that."""
        if not (isinstance(fault, Forbidden) and fault.status == 403):
            return fault
        if await TrialRequests(self.run, self.client, fault.status).takes_empty(prompt):
            return Rejected(str(fault).partition(" Check the secret")[0], fault.status)
        return fault

    async def accepted(self) -> None:
        """Record the remedies on trial, now that the server has taken the request."""
        await self.remedies.record()
        self._reset()

    async def _send(self, prompt: Prompt) -> Reply:
        """Make one try. Its passing fault becomes a refusal once the request has shown itself to be the cause."""
        try:
            return await self.client.ask(prompt, self.run.output)
        except Passing as fault:
            if fault.status == 429 and 0 < fault.token_limit < prompt.tokens * 3 // 4:
                self.window.token_limit = fault.token_limit
                raise Overflow(str(fault), 429) from None
            if fault.status and fault.status == self._persistent_status:
                raise PersistentFault(fault) from None
            self._failures += 1
            if self._failures != SUSPECT_AFTER or not self.remedies.may_cause(prompt, fault):
                raise
            if not await TrialRequests(self.run, self.client, fault.status).takes_empty(prompt):
                raise
            self._persistent_status = fault.status
        return await self._send(prompt)

    async def _summarise_on_trial(self) -> bool:
        if made := await self._summarise():
            self._unsummarised = self._unsummarised or self.conversation
            self._failures = self._persistent_status = 0
        return made

    async def _summarise(self) -> bool:
        run, client = self.run, self.client

        async def ask(prompt: Prompt) -> Reply:
            try:
                return await retrying(run, client.endpoint, partial(client.ask, prompt, lambda _: run.output()))
            except Passing as fault:
                raise Overflow(str(fault)) if 0 < self._persistent_status == fault.status else fault from None

        return await compact(run, ask, self.conversation, self.window.room)
