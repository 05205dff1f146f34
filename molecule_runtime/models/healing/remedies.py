"""Finds the next thing to change in a request that was refused."""

from collections.abc import Awaitable, Callable, Sequence

from molecule_runtime.kernel import Run
from molecule_runtime.kernel.transcript import Entry, State
from molecule_runtime.models.calling.client import Client
from molecule_runtime.models.healing import omissions
from molecule_runtime.models.healing.omissions import Omissions, digest
from molecule_runtime.models.healing.trial_requests import TrialRequests
from molecule_runtime.models.healing.window import SMALL
from molecule_runtime.models.request.conversation import AssistantMessage
from molecule_runtime.models.request.prompt import Prompt
from molecule_runtime.models.response.faults import Denied, Fault, Forbidden, Overflow, Passing, Rejected

SUSPECTED = "suspected"  # in a `State`: the status of a `PersistentFault` fault that ended a turn
GUESSES = {"thinking": "left out earlier thinking", "alternate": "made the roles alternate"}


class PersistentFault(Rejected):
    """A fault that looks passing, but meets only this request: llama.cpp answers 500 to an image, for one."""

    def __init__(self, passing: Passing) -> None:
        super().__init__(str(passing), passing.status)
        self.passing = passing


class Remedies:
    """Holds the remedies of one step, from its first refusal until a request is taken or none is left."""

    def __init__(self, run: Run, client: Client, summarise: Callable[[], Awaitable[bool]], *, guess: bool) -> None:
        self.run, self.client, self.model = run, client, client.endpoint.model
        self._summarise, self._guess = summarise, guess
        self.trial = Omissions()
        self.why = ""  # the server's words
        self._done: list[str] = []
        self._untried: list[list[str]] | None = None
        self._takes_empty = self._sent_again = False

    async def record(self) -> None:
        """Store the omissions that are on trial, and say what was done."""
        if done := [*self._done, *(said for name, said in GUESSES.items() if getattr(self.trial, name))]:
            await self.run.event("healed", model=self.model, how="; ".join(done), why=self.why)
        if kept := self.trial.model_dump(exclude_defaults=True):
            await self.run.journal.add(State(data={omissions.KEY: kept}, model=self.model))
        self.trial, self._done = Omissions(), []

    async def try_next(self, fault: Fault, prompt: Prompt) -> bool:
        """Put one more remedy on trial. Returns False, or raises `Rejected`, when none is left."""
        self.why = self.why or str(fault)
        if isinstance(fault, Denied) and not isinstance(fault, Forbidden):
            return False
        trials = TrialRequests(self.run, self.client, fault.status)
        if isinstance(fault, Overflow):
            return await self._shrink(trials, prompt)
        if fault.status == 429:
            return self._met_in_earlier_turn(429) and await self._shrink(trials, prompt)
        if isinstance(fault, Rejected) and self._guess_again(prompt):
            return True
        self._takes_empty = self._takes_empty or await trials.takes_empty(prompt)
        if not self._takes_empty:  # then the conversation is not the cause, and must not be touched
            return isinstance(fault, Rejected) and await self._leave_out_tools(trials, prompt)
        if refused := await trials.refused_images(prompt.images):
            return self._leave_out_images(refused)
        if isinstance(fault, PersistentFault):  # it may yet be an outage, which must not cost a text
            lasting = prompt.tokens > SMALL and self._met_in_earlier_turn(fault.status)
            return lasting and await self._shrink(trials, prompt)
        if fault.status == 404:
            return False
        if await self._leave_out_texts(trials, omissions.since_accepted(self.run.conversation, self.model), fault):
            return True
        if not self._sent_again:  # no part of it is refused, so perhaps the whole no longer is
            self._sent_again = True
            return True
        return isinstance(fault, Rejected) and await self._shrink(trials, prompt)

    def may_cause(self, prompt: Prompt, fault: Passing) -> bool:
        """Tell whether some remedy could cure a fault that looks passing."""
        if fault.status == 429:
            return "token" in str(fault).lower() and not fault.within_limit
        return fault.status == 500 and bool(prompt.images or self._guesses(prompt) or prompt.tokens > SMALL)

    def leave_out_refusals(self) -> bool:
        """Leave out what a model has refused before, since it goes on refusing for as long as it sees that."""
        known = {*self._texts_left_out, digest(self.run.task)}
        earlier = dict.fromkeys(set(map(digest, omissions.refused_before(self.run.conversation))) - known, 0)
        if earlier:
            self.why = self.why or "The model refused to answer, as it had earlier in this conversation."
        return bool(earlier) and self._keep(Omissions(texts=earlier), _describe_texts(earlier))

    @property
    def _texts_left_out(self) -> dict[str, int]:
        return omissions.apply(self.run.conversation, self.model, self.trial)[1].texts

    def _met_in_earlier_turn(self, status: int) -> bool:
        """Tell whether an earlier turn met this status at this step. A busy minute or a short outage is over by now."""
        since = omissions.since_accepted(self.run.entries, self.model)
        return any(isinstance(entry, State) and entry.data.get(SUSPECTED) == status for entry in since)

    def _guesses(self, prompt: Prompt) -> list[str]:
        """List the remedies that lose next to nothing, and that would change this request."""
        replies = [message.reply for message in prompt.messages if isinstance(message, AssistantMessage)]
        changes = {
            "alternate": omissions.alternating(prompt.messages) != prompt.messages,
            "thinking": any(r.model == self.model and r.native.keys() & omissions.THINKING for r in replies),
        }
        return [name for name, changed in changes.items() if changed and self._guess]

    def _guess_again(self, prompt: Prompt) -> bool:
        """Put the next guess on trial: each alone, and then both."""
        if self._untried is None:
            names = self._guesses(prompt)
            self._untried = [[name] for name in names] + ([names] if len(names) > 1 else [])
        guess = self._untried.pop(0) if self._untried else []
        self.trial.alternate, self.trial.thinking = "alternate" in guess, "thinking" in guess
        return bool(guess)

    async def _shrink(self, trials: TrialRequests, prompt: Prompt) -> bool:
        if trials.status == 413 and (refused := await trials.refused_images(prompt.images)):
            return self._leave_out_images(refused)
        try:
            if await self._summarise():
                return self._keep(Omissions(), "summarised the older part")
        except Rejected as fault:
            return trials.status != 429 and await self._leave_out_texts(trials, self.run.conversation, fault)
        return bool(prompt.images) and self._leave_out_images(list(prompt.images))

    async def _leave_out_tools(self, trials: TrialRequests, prompt: Prompt) -> bool:
        tools = await trials.refused_tools(prompt)
        names = ", ".join(tool.name for tool in tools)
        return bool(tools) and self._keep(Omissions(tools=list(map(digest, tools))), f"left out the tools {names}")

    def _leave_out_images(self, ids: list[str]) -> bool:
        names = ", ".join(file.name for file in self.run.files if file.id in ids)
        return self._keep(Omissions(images=ids), f"left out the images {names}")

    async def _leave_out_texts(self, trials: TrialRequests, entries: Sequence[Entry], fault: Fault) -> bool:
        known = self._texts_left_out
        texts = [text for text in omissions.texts_of(entries) if text.strip() and digest(text) not in known]
        refused = await trials.refused_texts(list(dict.fromkeys([*texts, self.run.task])))
        if self.run.task in refused:
            raise fault  # there is nothing to do without the task
        lengths = {digest(text): await trials.longest_taken(text) for text in refused}
        return bool(refused) and self._keep(Omissions(texts=lengths), _describe_texts(lengths))

    def _keep(self, more: Omissions, done: str) -> bool:
        """Keep a remedy. The guesses before it did not help, and are made again if they must be."""
        self.trial = self.trial.model_copy(update=dict.fromkeys(GUESSES, False)) | more
        self._untried = None
        self._done += [done] if done not in self._done else []
        return True


def _describe_texts(lengths: dict[str, int]) -> str:
    shortened = sum(map(bool, lengths.values()))
    counts = {"left out": len(lengths) - shortened, "shortened": shortened}
    return " and ".join(f"{verb} {n} earlier text{'s' * (n > 1)}" for verb, n in counts.items() if n)
