"""Gives work to the first of an agent's models that can take it."""

import time
from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import replace
from typing import TypeVar

from molecule_runtime.kernel import Failure, Run
from molecule_runtime.kernel.ending import Cause, Mendable, Misdeployed
from molecule_runtime.models import providers
from molecule_runtime.models.calling.retrying import TRIES
from molecule_runtime.models.providers import Endpoint, Protocol
from molecule_runtime.models.request.options import Options, needs_chat
from molecule_runtime.models.response.faults import Fault, Passing, Rejected, WrongProtocol, cause_of

T = TypeVar("T")
Attempt = Callable[[Endpoint, int], Awaitable[T]]  # is given a model, and how many tries a request to it is worth

COOLDOWN_S = 30  # before a model that failed is tried again


class Fallback:
    """Tries the models of one turn in order: its own, and then `fallback_models`."""

    def __init__(self, run: Run, env: Mapping[str, str], protocols: Collection[Protocol] = tuple(Protocol)) -> None:
        self.run, self.env, self.protocols = run, env, protocols
        self.models = list(dict.fromkeys([run.model, *Options.of(run.spec).fallback_models]))
        self._cooldown_until: dict[str, float] = {}
        self._switched: dict[str, Endpoint] = {}
        self._called: dict[str, Endpoint] = {}

    async def call(self, attempt: Attempt[T]) -> T:
        """Return the result of the first model that meets no passing or mendable fault. If all do, the turn ends."""
        models = sorted(self.models, key=lambda model: self._cooldown_until.get(model, 0) > time.monotonic())
        faults: dict[str, Failure] = {}
        for model, following in zip(models, [*models[1:], ""], strict=True):
            self.run.model = model
            try:
                return await self._attempt(attempt, model, 1 if following else TRIES)
            except Misdeployed:  # no fault of the model
                raise
            except (Passing, Mendable, Rejected) as fault:
                if isinstance(fault, Rejected) and model == self.models[0]:
                    raise
                faults[model] = fault
                self._cooldown_until[model] = time.monotonic() + max(getattr(fault, "retry_after", 0), COOLDOWN_S)
                if following:
                    await self.run.event("fallback", model=following, after=model, why=str(fault))
                    await self.run.check()
        called = {self._called[model]: faults[model] for model in self.models if model in self._called}
        raise _combined([faults[model] for model in self.models], cause_of(called))

    async def _attempt(self, attempt: Attempt[T], model: str, tries: int) -> T:
        """Try one model, and again over the other of OpenAI's two protocols if the first is the wrong one."""
        endpoint = self._called[model] = self._switched.get(model) or self._endpoint(model)
        try:
            return await attempt(endpoint, tries)
        except Fault as fault:
            asked_for = isinstance(fault, WrongProtocol)
            other = endpoint.switched()
            if other.protocol not in self.protocols or not (asked_for or _may_lack_responses(endpoint, fault)):
                raise
            first = fault
        await self.run.event("protocol_changed", model=model, to=other.protocol, why=str(first))
        self._switched[model] = other
        try:
            return await attempt(other, tries)
        except Fault:
            if asked_for:
                raise
            del self._switched[model]
            raise first from None

    def _endpoint(self, model: str) -> Endpoint:
        endpoint = providers.endpoint(model, self.env)
        if not endpoint.forced and needs_chat(self.run.spec, endpoint):
            endpoint = replace(endpoint, protocol=Protocol.CHAT)
        return reachable(endpoint, self.protocols)


def _may_lack_responses(endpoint: Endpoint, fault: Fault) -> bool:
    """Tell whether this may be a gateway that serves only chat completions, which it can say in any way."""
    by_name = endpoint.protocol is Protocol.RESPONSES and not endpoint.forced
    elsewhere = endpoint.base_url != providers.PROVIDERS["openai"].address
    return by_name and elsewhere and fault.status in (400, 403, 404, 405, 422, 500, 501)


def reachable(endpoint: Endpoint, protocols: Collection[Protocol], runtime: str = "This runtime") -> Endpoint:
    """Return the endpoint over one of the protocols that a runtime speaks, or raise `Mendable`."""
    if found := endpoint.for_protocols(protocols):
        return found
    wanted = dict.fromkeys("anthropic:NAME" if each is Protocol.MESSAGES else "openai:NAME" for each in protocols)
    raise Mendable(f"{runtime} needs a model named {' or '.join(wanted)}. It cannot call {endpoint.model}.")


def _combined(faults: list[Failure], cause: Cause | None) -> Failure:
    """Make one fault of all the models' faults. It is a passing one if any of them may come back by itself."""
    detail = " ".join(dict.fromkeys(map(str, faults)))
    waits = [fault.retry_after for fault in faults if isinstance(fault, Passing)]
    combined = Passing(detail, retry_after=min(waits)) if waits else Mendable(detail)
    combined.cause = cause
    return combined
