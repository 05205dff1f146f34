"""What an adapter sees of a turn: its work, its tools, and the calls that make each step durable."""

import asyncio
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from molecule_runtime.kernel.ending import Failure, Reason, Stop
from molecule_runtime.kernel.execution.calls import Calls
from molecule_runtime.kernel.execution.journal import Journal
from molecule_runtime.kernel.ports import Offer
from molecule_runtime.kernel.request import Focus, Request
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import (
    Call,
    Entry,
    FileRef,
    Input,
    Nudge,
    PhaseDone,
    Reply,
    Result,
    State,
    Usage,
)
from molecule_runtime.spec import AgentSpec
from molecule_runtime.text import Masker, clean


class RunnableAgent(Protocol):
    """What the kernel needs of an agent. `molecule_runtime.agent.Agent` makes one from a spec and an adapter."""

    spec: AgentSpec
    mask: Masker
    run_tools: Sequence[Tool]  # offered even when the agent's own tools are taken away
    resumes: bool  # whether an interrupted turn goes on from its last step; if not, it starts over
    unwinds: bool  # whether a cancelled `run` leaves no thread or process behind
    idle_timeout: float

    def prompt(self, *, skill: str = "", with_skills: bool = True) -> str: ...

    async def tools(self) -> list[Tool]: ...

    async def load(self) -> None:
        """Load all of the agent's code, and raise as a turn would if that fails."""

    async def run(self, run: "Run") -> str:
        """Do the task, going on from `run.entries`, and return the answer."""

    def explain(self, error: BaseException) -> BaseException:
        """Return the fault that an error from `run` stands for, such as the outage behind an SDK's exception."""


class Run:
    """An adapter's loop is: `before_step`, call the model, `reply`, `call_tools`; and on a resume, read `entries`."""

    def __init__(self, agent: RunnableAgent, request: Request, journal: Journal) -> None:
        self.agent, self.request, self.journal = agent, request, journal
        self.spec, self.ports, self.critic = agent.spec, journal.ports, journal.critic
        self.history = request.history
        self.calls = Calls(request, journal, self)
        self.began = self._step_began = time.monotonic()
        self._offer: Offer | None = None
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._unsent = ""
        self.set_task(request.task, request.focus)

    def set_task(self, task: str, focus: Focus, first_entry: int = 0) -> None:
        """Direct the run at the whole task, or at one phase of it."""
        self.task, self.focus, self._first_entry = clean(task), focus, first_entry
        self.model = focus.model or self.spec.model
        self._tools: dict[str, Tool] | None = None

    @property
    def stop(self) -> Stop | None:
        return self.journal.stop

    @property
    def may_answer(self) -> bool:
        """Whether an answer counts. During a gentle stop it does, unless it was made up around an unfinished call."""
        return self.stop is None or (self.stop.reason.gentle and not self.calls.lack_results)

    @property
    def entries(self) -> list[Entry]:
        """What has been done of this task so far, in this turn and in earlier ones."""
        return self.journal.entries[self._first_entry :]

    @property
    def conversation(self) -> list[Entry]:
        return [*self.history, Input(text=self.task, files=self.request.files), *self.entries]

    @property
    def files(self) -> list[FileRef]:
        return [*(f for entry in self.history if isinstance(entry, Input) for f in entry.files), *self.request.files]

    @property
    def workdir(self) -> Path:
        """The folder to work in. Without that port it is a temporary one, which lasts as long as this object."""
        if self.ports.workdir:
            return self.ports.workdir.path
        self._scratch = self._scratch or tempfile.TemporaryDirectory(prefix="workdir-", ignore_cleanup_errors=True)
        return Path(self._scratch.name)

    async def system_prompt(self) -> str:
        offer = await self.offer()
        own = self.agent.prompt(skill=self.focus.skill, with_skills=offer.own_tools)
        return clean("\n\n".join(part for part in (self.focus.prompt_prefix, own, offer.briefing) if part))

    async def tools(self) -> dict[str, Tool]:
        if self._tools is None:
            offer = await self.offer()
            own = await self.agent.tools() if offer.own_tools else []
            own = [tool for tool in own if not self.focus.skill or tool.skill == self.focus.skill]
            offered = (*own, *self.agent.run_tools, *offer.tools)
            has_files = self.files or any(tool.name == "delegate_task" for tool in offer.tools)
            tools = {tool.name: tool for tool in offered if has_files or not tool.needs_files}
            self._tools = {n: t for n, t in tools.items() if self.focus.tools is None or n in self.focus.tools}
        return self._tools

    async def offer(self) -> Offer:
        if self._offer is None:
            with self.journal.required_to("list its tools"):
                self._offer = await self.ports.palette.offer() if self.ports.palette else Offer()
        return self._offer

    async def before_step(self, advise: Callable[[], str] | None = None) -> str:
        """Prepare for a model call: record and return a nudge, if any. Raises `Stop` if there must be no call.

        `advise` takes the place of the critic's, for a run whose model calls are not one conversation.
        """
        self._stop_between_steps()
        await self.check()
        try:
            nudge = (advise or self.critic.advise)()
        except Stop as stop:
            raise self.halt(stop) from None
        nudge, self.journal.notice = "\n\n".join(filter(None, (nudge, self.journal.notice))), ""
        if nudge:
            await self.journal.add(Nudge(text=nudge))
        note = await self._retry_note()
        self._step_began = time.monotonic()
        return "\n\n".join(filter(None, (nudge, note)))

    async def reply(self, reply: Reply) -> Reply:
        """Record a finished model call. Go on with the reply returned: a call id used before is replaced in it."""
        self.flush()
        earlier = (call.id for entry in self.history if isinstance(entry, Reply) for call in entry.calls)
        taken = {*self.journal.calls, *earlier} if reply.calls else set()
        calls = []
        for n, call in enumerate(reply.calls):
            fresh = call.id if call.id and call.id not in taken else f"call_{len(taken)}_{n}_{self.request.id[:8]}"
            taken.add(fresh)
            calls.append(call.model_copy(update={"id": fresh}))
        seconds = reply.seconds or time.monotonic() - self._step_began
        filled = {"calls": calls, "model": reply.model or self.model, "seconds": seconds}
        reply = await self.journal.add(reply.model_copy(update=filled))
        self._refuse_if_dry(reply.calls)
        return reply

    async def call_tools(
        self, calls: Sequence[Call], tools: Mapping[str, Tool] | None = None, *, halt: bool = True
    ) -> list[Result]:
        """Run calls side by side. One that has a result already gets that result, and does not run.

        `tools` is for a framework's own. Without `halt`, a call that must wait raises `Stop` at once, and it is
        for the adapter to end the turn when its other work has come to rest.
        """
        self._refuse_if_dry(calls)
        self._stop_between_steps()
        return await self.calls.run_all(calls, tools or await self.tools(), halt=halt)

    async def save_state(self, data: dict[str, Any], *, session_id: str = "", step: bool = False) -> None:
        if session_id:
            self.journal.head = self.journal.head.model_copy(update={"session_id": session_id})
        await self.journal.add(State(data=data, step=step, session_id=session_id))

    async def spend(self, model: str, usage: Usage, *, vendor: str = "") -> None:
        """Record the tokens of a model call whose reply is not kept."""
        if usage.input_tokens or usage.output_tokens:
            await self.journal.add(State(data={}, model=model, vendor=vendor, usage=usage))

    def output(self, text: str = "") -> None:
        """Stream text to those who follow. It counts as progress, even when empty (as for thinking)."""
        self.critic.observe()
        if text and self.ports.delivery:
            safe, self._unsent = self.journal.mask.split(self._unsent + text)
            if safe:
                self.ports.delivery.output(safe)

    def flush(self) -> None:
        if self._unsent and self.ports.delivery:
            self.ports.delivery.output(self._unsent)
        self._unsent = ""

    async def back_off(self, seconds: float, why: str) -> None:
        """Sleep before another try, without being taken for hung."""
        await self.event("back_off", seconds=round(seconds, 1), why=why)
        self.critic.allow("back-off", seconds + 5)
        try:
            await asyncio.sleep(seconds)
        finally:
            self.critic.settle("back-off")
        await self.check()

    async def event(self, name: str, **payload: Any) -> None:
        await self.journal.audit(lambda port: port.event(name, self.journal.mask(payload)))

    async def read_file(self, file_id: str) -> bytes:
        if self.ports.files is None:
            raise Failure("This run has no files.")
        return await self.ports.files.read(file_id)

    async def add_artifact(self, name: str, content: bytes, media_type: str, key: str) -> FileRef:
        if self.ports.delivery is None:
            raise Failure("This run has nowhere to deliver an artifact.")
        return await self.ports.delivery.artifact(name, content, media_type, key)

    def status(self) -> dict[str, Any]:
        """Report the steps, tokens and seconds used so far, and the limits, for the tool `get_run_status`."""
        journal, seconds, left = self.journal, time.monotonic() - self.began, self.request.seconds_left
        return {
            "id": self.request.id,
            "model_calls": sum(isinstance(entry, Reply) for entry in journal.entries),
            "max_steps": self.spec.runtime_config.max_steps,
            "tool_calls": len(journal.results),
            "usage": journal.usage.model_dump(),
            "seconds_in_this_turn": round(seconds),
            "seconds_to_deadline": None if left is None else max(round(left - seconds), 0),
            "finished_phases": [entry.name for entry in journal.entries if isinstance(entry, PhaseDone)],
        }

    async def check(self) -> None:
        """Raise `Stop` if no new step may start."""
        await self.journal.check()

    def halt(self, stop: Stop) -> Stop:
        """Note why the turn ends, in case a framework swallows the exception."""
        return self.journal.halt(stop)

    async def _retry_note(self) -> str:
        """Record and return what a person said with a retry, until the model has replied to it."""
        if not (self.request.retry and self.request.retry.note):
            return ""
        note = Nudge(text=self.journal.mask(f"This task was stopped, and is now retried: {self.request.retry.note}"))
        own = self.journal.entries[self.request.retry.entries :]
        if note not in own:
            await self.journal.add(note)
        elif any(isinstance(entry, Reply) for entry in own[own.index(note) :]):
            return ""
        return note.text

    def _stop_between_steps(self) -> None:
        stop = self.journal.excess or self.journal.stop_between_steps
        if stop and not self.calls.running and self.agent.resumes:
            self.halt(stop)

    def _refuse_if_dry(self, calls: Sequence[Call]) -> None:
        if calls and self.request.dry_run:
            plan = "\n".join(f"Would call {call.name} with {call.arguments}" for call in calls)
            raise self.halt(Stop(Reason.DRY_RUN, result=plan))
