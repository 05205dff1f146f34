"""Starts a program for a turn, and again from the journal whenever it must start over."""

import asyncio
import importlib
import os
import tempfile
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import aclosing
from pathlib import Path
from typing import Any, ClassVar

from pydantic import Field

from molecule_runtime import runtime_wedge
from molecule_runtime.adapters.base import Adapter
from molecule_runtime.adapters.cli.dialects.base import Dialect
from molecule_runtime.adapters.cli.gateway import loopback
from molecule_runtime.adapters.cli.gateway.handler import Gateway, StartOver
from molecule_runtime.adapters.cli.gateway.tool_calls import ToolCalls
from molecule_runtime.adapters.cli.gateway.upstream import Upstream
from molecule_runtime.adapters.cli.launch import Launch
from molecule_runtime.kernel import Failure, Run
from molecule_runtime.kernel.ending import Misdeployed
from molecule_runtime.models.fallback import reachable
from molecule_runtime.models.healing import Healer
from molecule_runtime.models.providers import Protocol
from molecule_runtime.models.request.options import Options as ModelOptions
from molecule_runtime.models.response import stop_reasons
from molecule_runtime.models.response.faults import Denied, Rejected
from molecule_runtime.models.session import Session
from molecule_runtime.spec import AgentSpec


class Options(ModelOptions):
    """These runtimes' own keys in `runtime_config`."""

    own_tools: bool = True
    working_directory: str = ""
    start_timeout_seconds: float | None = Field(default=None, gt=0)


class CliAdapter(Adapter):
    unwinds = True
    title: ClassVar[str]
    dialects: ClassVar[Mapping[Protocol, Dialect]]
    tool_prefix: ClassVar[str]  # what the program puts before the names of our tools
    start_timeout_seconds: ClassVar[float] = 60

    @abstractmethod
    def command(self) -> list[str]:
        """Return the command line of the program that was installed for this runtime."""

    @abstractmethod
    async def drive(self, launch: Launch) -> None:
        """Run the program to its end, and raise `Failure` with its own words if it fails."""

    @classmethod
    def preflight(cls, spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
        return Options.problems(spec, env, lambda endpoint: reachable(endpoint, cls.dialects, cls.title))

    @classmethod
    def preload(cls) -> None:
        from molecule_runtime.adapters.warm_up import warm_up

        warm_up()
        for module in cls.requires:
            importlib.import_module(module)

    async def run(self, run: Run) -> str:
        calls = ToolCalls(run, await run.tools(), self.tool_prefix)
        async with aclosing(Session(run, os.environ, self.dialects)) as models:
            while (answer := stop_reasons.answer_in(run.entries)) is None:
                await models.call(lambda healer, tries: self._attempt(healer, calls, tries))
        return answer

    async def _attempt(self, healer: Healer, calls: ToolCalls, tries: int) -> None:
        """Start the program once. If the model's server refuses the conversation, mend that for the next start."""
        run, endpoint = healer.run, healer.client.endpoint
        await calls.finish_open_calls()
        await run.check()
        system = await run.system_prompt()
        prompt = await healer.prompt(system)
        try:
            async with aclosing(Upstream(run, endpoint, self.dialects[endpoint.protocol], tries)) as upstream:
                await self._start(Gateway(healer, upstream, prompt, calls))
        except StartOver:
            pass
        except (Rejected, Denied) as fault:
            await healer.heal(fault, await healer.prompt(system))
        finally:
            calls.forget()

    async def _start(self, gateway: Gateway) -> None:
        run = gateway.run
        config, options = self.spec.runtime_config, Options.of(self.spec)
        cwd = Path(self.spec.config_path, options.working_directory) if options.working_directory else run.workdir
        if not cwd.is_dir():
            raise Misdeployed(f"runtime_config.working_directory: {cwd} is not a folder on this worker.")
        with tempfile.TemporaryDirectory(prefix="home-", ignore_cleanup_errors=True) as home:
            async with loopback.serve(gateway.handle) as address:
                launch = Launch(
                    command=[config.command] if config.command else self.command(),
                    args=config.args,
                    task=gateway.healer.conversation.task.text,
                    endpoint=gateway.upstream.endpoint,
                    own_tools=options.own_tools and (await run.offer()).own_tools and run.focus.tools is None,
                    our_tools=bool(gateway.calls.tools),
                    url=address.url,
                    token=address.token,
                    home=Path(home),
                    cwd=cwd,
                )
                await self._supervise(run, launch, gateway, options.start_timeout_seconds or self.start_timeout_seconds)

    async def _supervise(self, run: Run, launch: Launch, gateway: Gateway, start_timeout: float) -> None:
        """Wait until the program ends or the gateway breaks, and raise unless the model has answered."""
        driving = asyncio.create_task(self.drive(launch))
        try:
            run.critic.allow("start", start_timeout + 5)
            events: list[asyncio.Future[Any]] = [driving, gateway.broken, gateway.asked]
            started, _ = await asyncio.wait(events, timeout=start_timeout, return_when=asyncio.FIRST_COMPLETED)
            run.critic.settle("start")
            if not started:
                reason = f"{self.title} did not get through its start in {start_timeout:g}s."
                runtime_wedge.mark_wedged(reason)
                raise Failure(reason)
            await asyncio.wait(events[:2], return_when=asyncio.FIRST_COMPLETED)
        finally:
            driving.cancel()
            await asyncio.wait([driving])
            failed = None if driving.cancelled() else driving.exception()
        if gateway.broken.done():
            raise gateway.broken.result()
        # It is stored, so a program that stumbles on its way out loses nothing.
        if stop_reasons.answer_in(run.entries) is not None:
            runtime_wedge.clear_wedge()
            return
        if gateway.rejections:
            raise gateway.rejections[-1]
        raise failed or Failure(f"{self.title} ended before the model had answered.")
