"""Sends a program's request to the model, and reads the reply as it passes."""

import importlib
import os
from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import aclosing

from molecule_runtime.adapters.cli.dialects.base import Dialect, Json
from molecule_runtime.kernel import Run
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.models.calling.http import sdk_arguments
from molecule_runtime.models.calling.retrying import retrying
from molecule_runtime.models.providers import Endpoint
from molecule_runtime.models.response import stop_reasons
from molecule_runtime.models.response.faults import explain, fault, unreadable

Streamed = tuple[Reply, list[Json]]


class Upstream:
    def __init__(self, run: Run, endpoint: Endpoint, dialect: Dialect, tries: int) -> None:
        self.run, self.endpoint, self.dialect, self.tries = run, endpoint, dialect, tries
        module, client = dialect.sdk
        self.module = importlib.import_module(module)
        self.sdk = getattr(self.module, client)(**sdk_arguments(self.module, endpoint, os.environ))

    async def aclose(self) -> None:
        await self.sdk.close()

    async def send(self, body: Json, headers: Mapping[str, str], output: Callable[[str], None]) -> Streamed:
        """Return the reply, checked by `check_stop`, and the events that it came in. Raises a `Fault`."""

        async def once() -> Streamed:
            reader, seen = self.dialect.reader(), []
            async with aclosing(self._events(body, headers)) as events:
                async for event in events:
                    seen.append(event)
                    output(reader.feed(event))
            reply = reader.reply().model_copy(update=self.endpoint.step_fields)
            return stop_reasons.check_stop(reply, reader.stop), seen

        return await retrying(self.run, self.endpoint, once, self.tries)

    async def _events(self, body: Json, headers: Mapping[str, str]) -> AsyncGenerator[Json]:
        try:
            stream = await self.sdk.post(
                self.dialect.path,
                body=body,
                options={"headers": headers},
                cast_to=object,
                stream=True,
                stream_cls=self.module.AsyncStream[object],
            )
            async with stream:
                async for event in stream:
                    if event.get("type") in ("error", "response.failed"):  # which OpenAI's client does not raise
                        raise fault(self.endpoint, 200, event.get("response", event), {})
                    yield event
        except Exception as error:
            raise explain(error, self.endpoint) or unreadable(error, self.endpoint) from None
