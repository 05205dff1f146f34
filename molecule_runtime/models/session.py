"""Calls the models of one turn, and keeps a connection to each that has been needed."""

from collections.abc import Awaitable, Callable, Collection, Mapping
from typing import Any, TypeVar

from molecule_runtime.kernel import Run
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.models import providers
from molecule_runtime.models.calling.client import Client
from molecule_runtime.models.fallback import Fallback
from molecule_runtime.models.healing import Healer
from molecule_runtime.models.providers import Endpoint, Protocol
from molecule_runtime.models.request.options import request_fields

T = TypeVar("T")


class Session:
    def __init__(self, run: Run, env: Mapping[str, str], protocols: Collection[Protocol] = tuple(Protocol)) -> None:
        self.run, self.env = run, env
        self._fallback = Fallback(run, env, protocols)
        self._healers: dict[Endpoint, Healer] = {}

    async def reply(self) -> Reply:
        """Get the next reply in the run's conversation, without storing it."""
        system, tools = await self.run.system_prompt(), list((await self.run.tools()).values())
        return await self.call(lambda healer, tries: healer.ask(system, tools, tries))

    async def call(self, attempt: Callable[[Healer, int], Awaitable[T]]) -> T:
        """Do as `Fallback.call` does, with the model's healer in place of its endpoint."""

        async def connected(endpoint: Endpoint, tries: int) -> T:
            if endpoint not in self._healers:
                client = connect(endpoint, request_fields(self.run.spec, endpoint), self.env)
                self._healers[endpoint] = Healer(self.run, client)
                if client.notice:
                    await self.run.event("model_deprecated", model=endpoint.model, why=client.notice)
            return await attempt(self._healers[endpoint], tries)

        return await self._fallback.call(connected)

    async def aclose(self) -> None:
        for healer in self._healers.values():
            await healer.client.aclose()


def connect(endpoint: Endpoint, fields: dict[str, Any], env: Mapping[str, str]) -> Client:
    """Make the client for a model. `fields` are added to each of its requests."""
    providers.require_sdk(endpoint)
    from molecule_runtime.models.library import LibraryClient  # only runners may import the library

    return LibraryClient(endpoint, fields, env)
