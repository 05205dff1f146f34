"""Our own loop of model calls and tool calls."""

import importlib
import os
from collections.abc import Mapping
from contextlib import aclosing

from pydantic import ValidationError

from molecule_runtime.adapters import providers
from molecule_runtime.adapters.base import Adapter
from molecule_runtime.adapters.builtin.client import Client, tls_context
from molecule_runtime.adapters.builtin.loop import Loop, Options
from molecule_runtime.kernel import Run
from molecule_runtime.spec import AgentSpec

# Imported by the HTTP stack only once it makes its first request.
LATE_IMPORTS = ("anyio._backends._asyncio", "concurrent.futures.thread", "encodings.idna")


class BuiltinAdapter(Adapter):
    requires = ("openai", "anthropic")
    unwinds = True

    def __init__(self, spec: AgentSpec, env: Mapping[str, str] = os.environ) -> None:
        super().__init__(spec)
        self.env = env

    @classmethod
    def preflight(cls, spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
        problems = providers.model_problems(spec, env)
        try:
            Options.of(spec)
        except ValidationError as invalid:
            problems += [f"runtime_config.{error['loc'][0]}: {error['msg']}." for error in invalid.errors()]
        return problems

    @classmethod
    def preload(cls) -> None:
        for module in LATE_IMPORTS:
            importlib.import_module(module)
        for provider, address in providers.ADDRESSES.items():
            client = Client(providers.Endpoint(provider, "", address, providers.NO_KEY), {}, tls_context())
            client.sdk.platform_headers()

    async def run(self, run: Run) -> str:
        endpoint, options = providers.endpoint(run.model, self.env), Options.of(self.spec)
        # A phase may name another provider's model, to which these options would mean nothing.
        extra = options.model_options if self.spec.model.partition(":")[0] in ("", endpoint.provider) else {}
        tls = tls_context(self.env["SSL_CERT_FILE"]) if self.env.get("SSL_CERT_FILE") else tls_context()
        async with aclosing(Client(endpoint, extra, tls)) as client:
            return await Loop(run, client, options.context_window).answer()
