"""Puts a spec, an adapter and tools together as an `Agent`. `preflight` and `card` need the spec alone."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence

from molecule_runtime.adapters import registry
from molecule_runtime.adapters.base import Adapter
from molecule_runtime.agent import skills
from molecule_runtime.kernel import Run
from molecule_runtime.kernel.ending import Failure, Misdeployed, describe
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.models.providers import Endpoint
from molecule_runtime.models.response import faults
from molecule_runtime.spec import AgentSpec
from molecule_runtime.text import Masker
from molecule_runtime.tools.about_run import RUN_TOOLS
from molecule_runtime.tools.schemas import with_plain_root
from molecule_runtime.tools.skills.prompt import sections
from molecule_runtime.tools.skills.scripts import load_tools
from molecule_runtime.tools.threads import on_own_thread
from molecule_runtime.workdir import cwd


def uses_files(spec: AgentSpec, env: Mapping[str, str]) -> bool:
    """Tell whether an agent has any way to touch a file. One that has none needs no workdir."""
    if spec.runtime not in ("builtin", "echo") or registry.adapter_module(spec, env):
        return True
    workdir = spec.runtime_config.workdir
    return bool(workdir.tools or workdir.repo or spec.sandbox.enabled) or any(skill.scripts for skill in spec.skills)


class Agent:
    """An agent that is ready to run, loaded once for a process. It is the kernel's `RunnableAgent`."""

    def __init__(
        self,
        spec: AgentSpec,
        *,
        secrets: Iterable[str] = (),
        adapter: Adapter | None = None,
        tools: Sequence[Tool] = (),
    ) -> None:
        self.spec = spec
        self.mask = Masker(secrets)
        self.adapter = adapter or registry.load(spec)
        self.resumes = self.adapter.capabilities.resume == "step"
        self.unwinds = self.adapter.unwinds
        self.idle_timeout = spec.runtime_config.idle_timeout_seconds or self.adapter.capabilities.idle_timeout_seconds
        self.run_tools: Sequence[Tool] = RUN_TOOLS  # about the run itself, so even a coordinator keeps them
        self._given = list(tools)
        self._tools: list[Tool] | None = None
        self._loading = asyncio.Lock()

    async def run(self, run: Run) -> str:
        await skills.prepare(run)
        return await self.adapter.run(run)

    async def load(self) -> None:
        await self.tools()
        await self.adapter.load()

    def prompt(self, *, skill: str = "", with_skills: bool = True) -> str:
        parts = [self.spec.system_prompt, *(sections(self.spec, skill) if with_skills else ())]
        return "\n\n".join(filter(None, parts))

    def explain(self, error: BaseException) -> BaseException:
        if self.adapter.capabilities.resume == "none" and not isinstance(error, Failure):
            return Failure(describe(error))  # whatever its cause: starting over would repeat what it has done
        if not faults.is_of_an_sdk(error):
            return error
        model = self.spec.model
        return faults.explain(error, Endpoint(model, "", model.partition(":")[2] or "of this agent")) or error

    async def tools(self) -> list[Tool]:
        """Load the tools on first use, so that an import that fails or hangs is reported by that turn."""
        async with self._loading:
            if self._tools is None:
                self._tools = [with_plain_root(tool) for tool in (*self._given, *await self._load())]
        return self._tools

    async def _load(self) -> list[Tool]:
        spec = self.spec
        run_code = []
        if spec.sandbox.enabled:
            from molecule_runtime.tools.run_code import run_code_tool

            run_code.append(run_code_tool(spec.sandbox))
        tools = skills.skill_tools(spec, run_code)
        if spec.runtime == "builtin" and spec.runtime_config.workdir.tools:
            from molecule_runtime.tools.files import FILE_TOOLS

            tools += FILE_TOOLS  # early, so that a skill's tool of the same name wins
        if any(skill.scripts for skill in spec.skills):
            try:
                tools += await on_own_thread(lambda: load_tools(spec.skills))
            except Failure as failure:
                raise Misdeployed(str(failure)) from failure
            cwd.note_import()
        tools += run_code
        if spec.mcp_servers:
            from molecule_runtime.tools.mcp_servers import served_tools  # the SDK is slow to import

            tools += await served_tools(spec)
        return tools
