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

from pydantic import Field, ValidationError

from molecule_runtime import runtime_wedge
from molecule_runtime.adapters import providers
from molecule_runtime.adapters.base import Adapter
from molecule_runtime.adapters.builtin import LATE_IMPORTS, loop
from molecule_runtime.adapters.builtin.client import Client, tls_context
from molecule_runtime.adapters.builtin.compaction import compact
from molecule_runtime.adapters.builtin.conversation import Conversation
from molecule_runtime.adapters.builtin.faults import Overflow
from molecule_runtime.adapters.builtin.images import Images
from molecule_runtime.adapters.builtin.prompt import Prompt
from molecule_runtime.adapters.cli import loopback
from molecule_runtime.adapters.cli.dialects import Dialect
from molecule_runtime.adapters.cli.gateway import Gateway, StartOver
from molecule_runtime.adapters.cli.launch import Launch
from molecule_runtime.adapters.cli.splice import Splice
from molecule_runtime.adapters.cli.toolbox import Toolbox
from molecule_runtime.kernel import Failure, Run
from molecule_runtime.spec import AgentSpec


class Options(loop.Options):
    """These runtimes' own keys in `runtime_config`."""

    own_tools: bool = True
    working_directory: str = ""
    start_timeout_seconds: float | None = Field(default=None, gt=0)

    @property
    def window(self) -> int | None:
        """In characters."""
        return self.context_window and self.context_window * loop.CHARACTERS_A_TOKEN


class CliAdapter(Adapter):
    unwinds = True
    title: ClassVar[str]
    dialects: ClassVar[Mapping[str, Dialect]]  # by provider
    tool_prefix: ClassVar[str]  # what the program puts before the names of our tools
    start_timeout_seconds: ClassVar[float] = 60

    @abstractmethod
    def command(self) -> list[str]:
        """The program that was installed for this runtime."""

    @abstractmethod
    async def drive(self, launch: Launch) -> None:
        """Run the program to its end, and raise `Failure` with its own words if it fails."""

    @classmethod
    def preflight(cls, spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
        problems = providers.model_problems(spec, env)
        try:
            for model in [] if problems else [phase.model or spec.model for phase in spec.phases] or [spec.model]:
                cls._dialect(providers.endpoint(model, env))
            Options.of(spec)
        except Failure as failure:
            problems.append(str(failure))
        except ValidationError as invalid:
            problems += [f"runtime_config.{error['loc'][0]}: {error['msg']}." for error in invalid.errors()]
        return problems

    @classmethod
    def preload(cls) -> None:
        for module in (*LATE_IMPORTS, *cls.dialects, *cls.requires):
            importlib.import_module(module)
        tls_context()

    async def run(self, run: Run) -> str:
        endpoint = providers.endpoint(run.model, os.environ)
        options = Options.of(self.spec)
        extra = options.model_options if self.spec.model.startswith(endpoint.provider) else {}
        tls = tls_context(os.environ["SSL_CERT_FILE"]) if os.environ.get("SSL_CERT_FILE") else tls_context()
        toolbox = Toolbox(run, await run.tools(), self.tool_prefix)
        async with aclosing(Client(endpoint, extra, tls, self._dialect(endpoint).wire)) as client:
            while (answer := loop.answer_in(run.entries)) is None:
                await toolbox.catch_up()
                await run.check()
                try:
                    await self._start(run, client, toolbox, options)
                except StartOver:
                    continue
                except Overflow as overflow:
                    if not await compact(run, client, Conversation(run.conversation), options.window):
                        raise Failure(f"The task, prompt and tools alone are too long. {overflow}") from None
                finally:
                    toolbox.forget()
        return answer

    async def _start(self, run: Run, client: Client, toolbox: Toolbox, options: Options) -> None:
        config = self.spec.runtime_config
        dialect, conversation, images = self._dialect(client.endpoint), Conversation(run.conversation), Images(run)
        await images.load(run.request.files)
        prompt = Prompt(run.model, await run.system_prompt(), [], images=images.shown)
        gateway = Gateway(run, client, Splice(dialect, prompt, conversation, toolbox.as_sent), toolbox, options.window)
        cwd = Path(self.spec.config_path, options.working_directory) if options.working_directory else Path.cwd()
        if not cwd.is_dir():
            raise Failure(f"runtime_config.working_directory: {cwd} is not a folder on this worker.")
        with tempfile.TemporaryDirectory(prefix="home-", ignore_cleanup_errors=True) as home:
            async with loopback.serve(gateway.handle) as address:
                launch = Launch(
                    command=[config.command] if config.command else self.command(),
                    args=config.args,
                    task=conversation.task.text,
                    provider=client.endpoint.provider,
                    model=client.endpoint.name,
                    own_tools=options.own_tools and (await run.offer()).own_tools and run.focus.tools is None,
                    our_tools=bool(toolbox.tools),
                    url=address.url,
                    token=address.token,
                    home=Path(home),
                    cwd=cwd,
                )
                await self._supervise(run, launch, gateway, options.start_timeout_seconds or self.start_timeout_seconds)

    async def _supervise(self, run: Run, launch: Launch, gateway: Gateway, patience: float) -> None:
        driving = asyncio.create_task(self.drive(launch))
        try:
            run.critic.allow("start", patience + 5)
            signs: list[asyncio.Future[Any]] = [driving, gateway.broken, gateway.asked]
            started, _ = await asyncio.wait(signs, timeout=patience, return_when=asyncio.FIRST_COMPLETED)
            run.critic.settle("start")
            if not started:
                runtime_wedge.mark_wedged(reason := f"{self.title} did not get through its start in {patience:g}s.")
                raise Failure(reason)
            await asyncio.wait(signs[:2], return_when=asyncio.FIRST_COMPLETED)
        finally:
            driving.cancel()
            await asyncio.wait([driving])
            failed = None if driving.cancelled() else driving.exception()
        if gateway.broken.done():
            raise gateway.broken.result()
        if (
            loop.answer_in(run.entries) is not None
        ):  # it is stored, so a program that stumbles on its way out loses nothing
            runtime_wedge.clear_wedge()
            return
        if gateway.rejections:
            raise gateway.rejections[-1]
        raise failed or Failure(f"{self.title} ended before the model had answered.")

    @classmethod
    def _dialect(cls, endpoint: providers.Endpoint) -> Dialect:
        if endpoint.provider not in cls.dialects:
            raise Failure(f"{cls.title} needs a model named {' or '.join(f'{p}:NAME' for p in cls.dialects)}.")
        return cls.dialects[endpoint.provider]
