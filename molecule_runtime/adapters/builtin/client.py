"""Calls a model through its provider's official client, and rides out what is transient."""

import functools
import importlib
import random
import ssl
from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import aclosing
from types import ModuleType
from typing import Any

from molecule_runtime.adapters.builtin import chat_completions, messages
from molecule_runtime.adapters.builtin.faults import Transient, fault
from molecule_runtime.adapters.builtin.prompt import Prompt
from molecule_runtime.adapters.providers import Endpoint
from molecule_runtime.kernel import Failure, Reason, Run, Stop
from molecule_runtime.kernel.ending import describe
from molecule_runtime.kernel.transcript import Reply

TOOL_OPTIONS = ("tool_choice", "parallel_tool_calls")  # refused in a request that has no tools
TRIES = 5
FIRST_WAIT_S = 0.5
LONGEST_WAIT_S = 15  # for a longer one the turn ends, which frees its slot
COME_BACK_IN_S = 30
CONNECT_TIMEOUT_S = 10  # the only timeout: silence after that is for the critic to judge

Events = list[dict[str, Any]]


@functools.cache
def tls_context(ca_file: str | None = None) -> ssl.SSLContext:
    """Cached, since loading the certificates takes longer than all the rest of a turn."""
    import certifi

    context = ssl.create_default_context(cafile=ca_file)
    if not ca_file:
        context.load_verify_locations(certifi.where())
    return context


class Client:
    def __init__(
        self, endpoint: Endpoint, options: dict[str, Any], tls: ssl.SSLContext, wire: ModuleType | None = None
    ) -> None:
        self.endpoint, self.options = endpoint, options
        self.wire = wire or (chat_completions if endpoint.provider == "openai" else messages)
        self.library = library = importlib.import_module(endpoint.provider)
        self.sdk = getattr(library, self.wire.CLIENT)(
            api_key=endpoint.api_key,
            base_url=endpoint.base_url,
            max_retries=0,
            timeout=library.Timeout(None, connect=CONNECT_TIMEOUT_S),
            http_client=library.DefaultAsyncHttpxClient(verify=tls),
        )

    async def aclose(self) -> None:
        await self.sdk.close()

    async def ask(self, run: Run, prompt: Prompt, output: Callable[[str], None]) -> Reply:
        """`output` is given each piece of the reply's text, and "" for any other sign of life."""
        options = {key: value for key, value in self.options.items() if prompt.tools or key not in TOOL_OPTIONS}
        reply, _ = await self.send(run, self.wire.request(self.endpoint.name, prompt, options), output, {})
        return reply

    async def send(
        self, run: Run, body: dict[str, Any], output: Callable[[str], None], headers: Mapping[str, str]
    ) -> tuple[Reply, Events]:
        """The reply to a request that is ready made, and the events that it came in."""
        tries = 0
        while True:
            tries += 1
            try:
                return await self._try(body, output, headers)
            except Transient as error:
                run.flush()
                if tries == TRIES or error.retry_after > LONGEST_WAIT_S:
                    wait = max(error.retry_after, COME_BACK_IN_S if tries == TRIES else 0)
                    raise Stop(Reason.UNAVAILABLE, str(error), retry_after=wait) from None
                wait = FIRST_WAIT_S * 2 ** (tries - 1) * random.uniform(0.75, 1.25)
                await run.back_off(max(error.retry_after, wait), str(error))

    async def _try(
        self, body: dict[str, Any], output: Callable[[str], None], headers: Mapping[str, str]
    ) -> tuple[Reply, Events]:
        reader, seen = self.wire.Reader(), []
        async with aclosing(self._events(body, headers)) as events:
            async for event in events:
                seen.append(event)
                output(reader.feed(event))
        if not reader.stop:
            raise Transient(f"The reply of the model {self.endpoint.name} ended before it was complete.")
        return reader.reply(), seen

    async def _events(self, body: dict[str, Any], headers: Mapping[str, str]) -> AsyncGenerator[dict[str, Any]]:
        """By the client's plain `post`: its typed methods walk and copy the whole conversation at every step."""
        try:
            stream = await self.sdk.post(
                self.wire.PATH,
                body=body,
                options={"headers": headers},
                cast_to=object,
                stream=True,
                stream_cls=self.library.AsyncStream[object],
            )
            async with stream:
                await self._expect_stream(stream.response)
                async for event in stream:
                    if event.get("type") in ("error", "response.failed"):  # which OpenAI's client does not raise
                        raise fault(self.endpoint, 200, event.get("response", event), {})
                    yield event
        except (Failure, Transient):
            raise
        except Exception as error:
            response, said = getattr(error, "response", None), getattr(error, "body", None)
            if response is not None:
                raise fault(self.endpoint, response.status_code, said, response.headers) from None
            if said:
                raise fault(self.endpoint, 200, said, {}) from None
            cause = describe(error.__cause__ or error)
            raise Transient(f"The connection to the model {self.endpoint.name} failed: {cause}") from None

    async def _expect_stream(self, response: Any) -> None:
        media_type = response.headers.get("content-type", "").partition(";")[0]
        if media_type not in ("application/json", "text/html"):
            return
        await response.aread()
        if media_type == "application/json" and "error" in response.json():
            raise fault(self.endpoint, 200, response.json(), response.headers)
        setting = f"{self.endpoint.provider.upper()}_BASE_URL"
        raise Failure(f"The model's server sent {media_type} in place of a stream of events. Check {setting}.")
