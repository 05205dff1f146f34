"""One turn, from its first step to its ending, whatever happens in between."""

import asyncio
import logging
import time
import traceback
from contextlib import suppress

from molecule_runtime import runtime_wedge
from molecule_runtime.kernel.ending import Ending, Failure, Reason, Stop, ungroup
from molecule_runtime.kernel.execution.critic import DefaultCritic
from molecule_runtime.kernel.execution.journal import Journal
from molecule_runtime.kernel.execution.phases import run_phases
from molecule_runtime.kernel.execution.run import Run, RunnableAgent
from molecule_runtime.kernel.faults import stop_for
from molecule_runtime.kernel.ports import Ports
from molecule_runtime.kernel.request import Request

logger = logging.getLogger(__name__)

WATCH_EVERY_S = 0.5
MODEL_CALL_GRACE_S = 2  # a model call is cheap to repeat, so a gentle stop does not wait long for one
UNWIND_S = 2  # for an adapter to end its processes once it is cancelled


def default_critic(agent: RunnableAgent, request: Request) -> DefaultCritic:
    config = agent.spec.runtime_config
    return DefaultCritic(
        max_steps=config.max_steps,
        idle_timeout=agent.idle_timeout,
        timeout=config.timeout,
        seconds_left=request.seconds_left,
    )


class Turn:
    def __init__(self, agent: RunnableAgent, request: Request, ports: Ports | None = None) -> None:
        self.agent, self.request, self.ports = agent, request, ports or Ports()
        self.critic = self.ports.critic or default_critic(agent, request)
        self.journal = Journal(self.ports, self.critic, agent.mask)
        self._run = Run(agent, request, self.journal)
        self._stopped_at: float | None = None
        self._changed = asyncio.Event()

    def stop(self, reason: Reason, detail: str = "") -> None:
        """Ask the turn to end. No new step starts; unless the reason is gentle, the one under way is cancelled."""
        self._run.halt(Stop(reason, detail))
        self._changed.set()

    async def run(self) -> Ending:
        """Run the agent until it answers, fails or is stopped, and report how the turn ended."""
        await self.journal.audit(lambda port: port.start(self.request))
        work = asyncio.create_task(self._work())
        work.add_done_callback(lambda _: self._changed.set())
        try:
            await self._watch(work)
        except asyncio.CancelledError:
            self.stop(Reason.CANCELLED)
            raise
        finally:
            ending = await self._end(work)
        return ending

    async def _work(self) -> str:
        await self.journal.begin(self.request)
        await self._run.check()
        try:
            if self.request.load_only:
                await self.agent.load()
                return ""
            await self.journal.restore_files()
            if self.agent.spec.runtime_config.workdir.repo:
                await self.journal.store_files()  # it may just have been cloned
            in_phases = self.agent.spec.phases and not self.request.focus.skill
            answer: object = await (run_phases(self._run) if in_phases else self.agent.run(self._run))
        except SystemExit as error:  # it would take the event loop, and every other turn, with it
            raise Failure(f"The agent's code called exit({error.code!r}).") from None
        if not isinstance(answer, str):
            raise Failure(f"The adapter returned {type(answer).__name__}, and an answer must be text.")
        if self._run.may_answer:
            await self.journal.store_files()
        return answer

    async def _watch(self, work: asyncio.Task[str]) -> None:
        """Enforce the critic's limit, and return when the work is done or must be cancelled."""
        loop = asyncio.get_running_loop()
        while not work.done():
            limit = self.critic.limit()
            if limit.seconds <= 0:
                self._run.halt(Stop(limit.reason, limit.detail))
            if self._must_cancel():
                return
            timer = loop.call_later(min(limit.seconds, WATCH_EVERY_S), self._changed.set)
            await self._changed.wait()
            timer.cancel()
            self._changed.clear()

    def _must_cancel(self) -> bool:
        if (stop := self._run.stop) is None:
            return False
        if not stop.reason.gentle:
            return True
        self._stopped_at = self._stopped_at or time.monotonic()
        grace = self.agent.spec.runtime_config.stop_grace_seconds
        if self.agent.resumes and not (self._run.calls.invoking or self.journal.syncing):
            grace = min(grace, MODEL_CALL_GRACE_S)
        return time.monotonic() - self._stopped_at >= grace

    async def _end(self, work: asyncio.Task[str]) -> Ending:
        run, cut_short = self._run, not work.done()
        if cancelled := run.calls.cancel() + ([work] if work.cancel() else []):
            await asyncio.wait(cancelled, timeout=UNWIND_S)
        with suppress(TimeoutError):
            async with asyncio.timeout(UNWIND_S):
                await self.journal.close()
        run.flush()
        stop, wedge = self._outcome(work, cut_short), runtime_wedge.wedge_reason()
        if wedge and stop.reason in (Reason.ERROR, Reason.IDLE, Reason.UNAVAILABLE, Reason.MENDABLE):
            stop = Stop(Reason.WEDGED, wedge)
        stop = await self._close_store(stop)
        unwound = not cut_short or (work.done() and self.agent.unwinds)
        busy = run.calls.invoking or self.journal.syncing
        ending = Ending(
            reason=stop.reason,
            result=self.agent.mask(stop.result),
            detail=self.agent.mask(stop.detail),
            retry_after=stop.retry_after,
            cause=stop.cause,
            usage=self.journal.usage,
            tool_calls=len(self.journal.results),
            seconds=time.monotonic() - run.began,
            wedge=self.agent.mask(wedge),
            clean=unwound and not (busy or wedge or (stop.cause and stop.cause.local)),
        )
        await self.journal.audit(lambda port: port.finish(ending))
        return ending

    async def _close_store(self, stop: Stop) -> Stop:
        if (store := self.journal.store) and stop.reason.final:
            try:
                await (store.complete() if stop.reason in (Reason.OK, Reason.DRY_RUN) else store.fail())
            except Stop as lost:
                return lost
            except Exception:
                logger.exception("The checkpoint of run %s could not be closed.", self.request.id)
        return stop

    def _outcome(self, work: asyncio.Task[str], cut_short: bool) -> Stop:
        asked = self._run.stop
        if cut_short or work.cancelled():
            if work.done() and not work.cancelled():
                work.exception()  # whatever it raised while unwinding is beside the point
            return asked or Stop(Reason.ERROR, "The agent's code was cancelled from within.")
        error = ungroup(raised) if (raised := work.exception()) else None
        if error is None and self._run.may_answer:
            return Stop(Reason.DRY_RUN if self.request.dry_run else Reason.OK, result=work.result())
        if isinstance(error, Stop):
            return self._run.halt(error)
        if asked or error is None:
            return asked or Stop(Reason.ERROR)
        if not isinstance(error, Failure):
            trace = "".join(traceback.format_exception(error))
            logger.error("Run %s failed.\n%s", self.request.id, self.agent.mask(trace))
        return stop_for(self.agent.explain(error))
