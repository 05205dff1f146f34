"""Passes a framework's model calls and tool calls through the kernel, and answers from the journal those it repeats.

Hooks are installed once for a process, and find their turn in `active`. Outside a turn they do nothing.
"""

import asyncio
import hashlib
import json
import os
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from molecule_runtime.adapters.frameworks import replies, secret_faults
from molecule_runtime.adapters.frameworks.by_hand import CallsByHand
from molecule_runtime.adapters.frameworks.loops import framework_loop, run_on
from molecule_runtime.adapters.frameworks.swallowed import Asked, Swallowed
from molecule_runtime.kernel import Failure, Mendable, Reason, Run, Stop
from molecule_runtime.kernel.faults import stop_for
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Call, Reply, Result, open_calls
from molecule_runtime.models import providers
from molecule_runtime.models.calling.retrying import retrying
from molecule_runtime.models.providers import Endpoint
from molecule_runtime.models.response.faults import Denied, Passing, explain

T = TypeVar("T")
Offers = dict[str, Callable[[], Any]]
UNLIMITED = 1_000_000  # for a framework's own limit on steps, since the critic counts them
HANDLED = "The agent's own code dealt with this call."

active: ContextVar["Steps | None"] = ContextVar("active", default=None)
_within: ContextVar[str] = ContextVar("within", default="")  # the call of an own tool that is running this code


class Steps:
    """Makes durable steps of a framework's calls in one turn.

    The `call_` methods belong on the kernel's loop: reach them through `on_kernel_loop` or `block_on`.
    A lane names one strand of the framework's work (a node, a task, an agent), the same in every turn.
    """

    def __init__(
        self, run: Run, tools: dict[str, Tool], system_prompt: str, endpoint: Endpoint | None, tries: int
    ) -> None:
        self.run, self.tools, self.system_prompt = run, tools, system_prompt
        self._endpoint, self._tries = endpoint, tries
        self.model_taken = False  # whether the framework calls the workspace's model, and not only its own
        self.loop, self._context = asyncio.get_running_loop(), copy_context()
        self._recorded: defaultdict[str, list[Reply]] = defaultdict(list)
        for entry in run.entries:
            if isinstance(entry, Reply) and "lane" in entry.native:
                self._recorded[entry.native["lane"]].append(entry)
        self._asking: defaultdict[str, list[dict[str, Any]]] = defaultdict(list)
        self._unnamed: Counter[str] = Counter()
        self._failed: set[str] = set()
        self._stops: dict[str, Stop] = {}  # this and the next by `_within`
        self._model_faults: dict[str, Failure | None] = {}
        self._stopped_lanes: set[tuple[str, str]] = set()
        self._swallowed = Swallowed()
        self._repeatable = {""}  # the values of `_within` whose work a later turn does again
        self._inner_fault: Failure | None = None  # the fault that stopped an agent inside a tool
        self.by_hand = CallsByHand(run)
        self._ended = False

    def offers(self, client_for: Callable[[Endpoint], Any], tool_for: Callable[[Tool], Any]) -> Offers:
        """Return what an agent may be built from, by name. Each is made only when it is asked for."""

        def model() -> Any:
            self.model_taken = True
            return client_for(self._endpoint or providers.endpoint(self.run.model, os.environ))

        return {
            "model": model,
            "tools": lambda: list(map(tool_for, self.tools.values())),
            "system_prompt": lambda: self.system_prompt or None,
        }

    async def drive(self, work: Coroutine[Any, Any, str]) -> str:
        """Run the framework to its answer. A stop, an outage or a refused key counts even if it was swallowed."""
        token = active.set(self)
        try:
            answer = await run_on(framework_loop(), work)
        except (Exception, Stop) as error:
            await self.run.calls.wait()
            fault = self._stop() or self._model_faults.get("") or self._swallowed.first("")
            raise fault or (isinstance(error, Exception) and secret_faults.missing(error)) or error from None
        else:
            await self.run.calls.wait()
        finally:
            self._ended = True
            active.reset(token)
        if stop := self._stop() or self._swallowed.first(""):
            raise stop
        replies.check_answer(answer, self.run.entries)
        for call in open_calls(self.run.entries):
            await self.run.journal.add(Result(id=call.id, name=call.name, content=HANDLED))
        return answer

    async def on_kernel_loop(self, work: Coroutine[Any, Any, T]) -> T:
        return await run_on(self.loop, work)

    def block_on(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    @property
    def model_failed(self) -> bool:
        """Whether the latest model call of the agent that asks has failed."""
        return _within.get() in self._model_faults

    def output(self, text: str) -> None:
        self.loop.call_soon_threadsafe(self.run.output, text)

    def place(self, lane: str) -> str:
        """Name a lane of the agent that asks, which may be one inside a tool."""
        return digest(_within.get(), lane)

    async def check_lane(self, lane: str) -> None:
        """Raise `Stop` if code swallowed a stop or a fault in this lane, or in one whose name begins with it.

        Await it before storing what that code has made.
        """
        within = _within.get()
        if any(inside == within and name.startswith(lane) for inside, name in self._stopped_lanes):
            raise self._stops[within]
        if fault := self._swallowed.first(within, lane):
            self._inner_fault = fault
            with self.noting_stops(lane):
                raise stop_for(fault)

    def note_error(self, asked: Asked, error: Exception) -> Failure | None:
        """Return the fault behind the error of a model's client. A passing or mendable one stands until made good."""
        called = self._called if self.model_taken or not asked.model else Endpoint(asked.model, "", asked.model)
        fault = explain(error, called) or secret_faults.missing(error)
        refused = isinstance(fault, Denied) and fault.status in (401, 403) and not called.provider
        if fault and refused and (secret := secret_faults.sent_with(error)):
            fault.args = (f"{fault} Check the secret {secret}.",)
        if isinstance(fault, Passing | Mendable) and asked.within in self._repeatable:
            self._swallowed.faults[asked] = fault
        return fault

    def asked(self, lane: str, prompt: object, name: str) -> Asked:
        return Asked(_within.get(), lane, digest(prompt), name)

    async def call_model(
        self, lane: str, prompt: object, model: Callable[[str], Awaitable[Reply]], *, name: str = ""
    ) -> Reply:
        """Return the reply that an earlier turn got at this point, or else store and return that of `model(nudge)`.

        The model's `name` tells the code's own fallback to another model from going on without a reply.
        """
        asked = self.asked(lane, prompt, name)
        made_good = self._swallowed.made_good_by(asked)
        place: dict[str, Any] = {"lane": self.place(lane), "prompt": asked.prompt, "within": asked.within}
        if self._swallowed.faults.keys() - made_good:  # the call that failed must not get this reply by its order
            place["raced"] = True
        reply = self._recall(place["lane"], asked.prompt) or await self._ask(asked, place, model)
        for failed in made_good:
            self._swallowed.faults.pop(failed, None)
        self._model_faults.pop(asked.within, None)
        self.by_hand.lanes |= {call.id: lane for call in reply.calls}
        return reply

    async def call_tool(self, call: Call, lane: str = "") -> Result:
        """Call one of the workspace's or the platform's tools, which see nothing of the framework's context."""
        call = await self._prepare(call, lane)
        with self.noting_stops(lane, call):
            work = self.run.call_tools([call], halt=False)
            return (await asyncio.create_task(work, context=self._context.copy()))[0]

    async def call_own_tool(
        self, call: Call, lane: str, invoke: Callable[[str], Awaitable[Any]], **options: Any
    ) -> Result:
        """Call a tool that the framework or its user defined, as `invoke(call_id)`. `options` are those of `@tool`."""
        call = await self._prepare(call, lane)
        if options.get("idempotent") and _within.get() in self._repeatable:
            self._repeatable.add(call.id)

        async def enter(arguments: dict[str, Any]) -> Any:
            if arguments != call.parsed:  # the framework would pass its own
                raise Failure(f"{call.name} was not run: its arguments are no longer those that were approved.")
            _within.set(call.id)
            try:
                return await invoke(call.id)
            except Exception:
                self._failed.add(call.id)
                raise
            finally:
                # An agent inside the tool was stopped, or lost its model, so the call is not finished.
                lost = self._swallowed.first(call.id) or self._model_faults.get(call.id)
                cause = self._stops.get(call.id) or (options.get("idempotent") and lost)
                if isinstance(cause, Passing | Mendable):
                    self._inner_fault, cause = cause, stop_for(cause)
                if isinstance(cause, Stop):
                    raise cause

        tools = {call.name: Tool(call.name, "", {}, enter, **options)}
        with self.noting_stops(lane, call):
            return (await self.run.call_tools([call], tools, halt=False))[0]

    async def decline(self, call: Call, why: str) -> Result:
        """Record that the framework has no such tool, or has it no more."""

        async def refuse(_: dict[str, Any]) -> None:
            raise Failure(why)

        with self.noting_stops("", call):  # a call that had begun before the tool went is reported as unknown
            return (await self.run.call_tools([call], {call.name: Tool(call.name, "", {}, refuse)}, halt=False))[0]

    async def _ask(self, asked: Asked, place: dict[str, Any], model: Callable[[str], Awaitable[Reply]]) -> Reply:
        active.set(None)  # a client that calls another is still one step
        asking = self._asking[place["lane"]]
        asking.append(place)
        for rival in asking if len(asking) > 1 else ():
            rival["raced"] = True
        try:
            with self.noting_stops(asked.lane):
                reply = await self._finished_reply(model, await self.run.before_step())
                return await self.run.reply(reply.model_copy(update={"native": reply.native | place}))
        except Exception as error:
            self._model_faults[asked.within] = self.note_error(asked, error)
            raise
        finally:
            asking.remove(place)

    async def _finished_reply(self, model: Callable[[str], Awaitable[Reply]], nudge: str) -> Reply:
        """Call the model, and again for a reply that is broken. The framework's client retries an error by itself."""

        async def ask() -> Reply:
            reply = await model(nudge)
            # A framework names the protocol that it speaks, and not the provider.
            ours = self.model_taken and self._endpoint and reply.model.partition(":")[2] in ("", self._endpoint.name)
            return replies.check_stop(reply.model_copy(update=self._called.step_fields) if ours else reply)

        return await retrying(self.run, self._called, ask, self._tries)

    @property
    def _called(self) -> Endpoint:
        if self.model_taken and self._endpoint:
            return self._endpoint
        return Endpoint(self.run.model, "", self.run.model.partition(":")[2] or "of this agent")

    def _stop(self) -> BaseException | None:
        stop = self._stops.get("")
        if self._inner_fault and stop and stop.reason in (Reason.UNAVAILABLE, Reason.MENDABLE):
            return self._inner_fault
        return stop

    def _recall(self, lane: str, prompt: str) -> Reply | None:
        """Take the recorded reply to this prompt.

        A prompt may hold the time of day, so order decides when none is equal, except among calls that raced.
        """
        recorded = self._recorded[lane]
        for position, reply in enumerate(recorded):
            if reply.native["prompt"] == prompt:
                return recorded.pop(position)
        return recorded.pop(0) if recorded and not recorded[0].native.get("raced") else None

    async def _prepare(self, call: Call, lane: str) -> Call:
        """Give an id to a call that code made, from its place, and a new id to one that is retried."""
        call_id = call.id
        if call_id not in self.run.journal.calls and self._swallowed.first(_within.get(), lane):
            await self.check_lane(lane)  # its arguments may be made up in the place of a reply
        if not call_id:
            place = digest(self.run.task, _within.get(), lane, call.name, call.arguments)
            self._unnamed[place] += 1
            placed = call.model_copy(update={"id": f"call_{place}_{self._unnamed[place]}"})
            with self.noting_stops(lane):
                call_id = await self.by_hand.id_for(placed, lane, _within.get())
        while call_id in self._failed or f"{call_id}_again" in self.run.journal.started:
            call_id += "_again"
        return call.model_copy(update={"id": call_id})

    @contextmanager
    def noting_stops(self, lane: str, call: Call | None = None) -> Iterator[None]:
        """Remember a `Stop`, which the framework may swallow, and raise it again at its next step."""
        if self._ended:  # a thread that the framework left behind
            raise Stop(Reason.CANCELLED)
        asked_for = call and call.id in self.run.journal.calls  # the rest of a fan-out starts though one call waits
        try:
            if (earlier := self._stops.get(_within.get())) and not asked_for:
                raise earlier
            yield
        except Stop as stop:
            self._stops.setdefault(_within.get(), stop)
            self._stopped_lanes.add((_within.get(), lane))
            raise


def digest(*values: object) -> str:
    return hashlib.sha256(as_json(values).encode(errors="replace")).hexdigest()[:16]


def as_json(value: object) -> str:
    """Write a value as JSON, never by `repr`, which may hold an address in memory."""
    return json.dumps(value, default=lambda other: type(other).__name__, skipkeys=True)
