"""An agent that is ready to run: its spec, its adapter and its tools, loaded once for a process."""

import asyncio
from collections.abc import Iterable, Sequence

from molecule_runtime.adapters import registry
from molecule_runtime.adapters.base import Adapter
from molecule_runtime.spec import AgentSpec, Skill
from molecule_runtime.text import Masker
from molecule_runtime.tools.base import Tool
from molecule_runtime.tools.scripts import load_tools
from molecule_runtime.tools.threads import on_own_thread


class Agent:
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
        self.run_tools: Sequence[Tool] = ()  # about the run itself, so even a coordinator keeps them
        self._tools = list(tools)
        self._unloaded = [skill for skill in spec.skills if skill.scripts]
        self._loading = asyncio.Lock()

    def prompt(self, *, skill: str = "", with_skills: bool = True) -> str:
        skills = [_section(s) for s in self.spec.skills if with_skills and skill in ("", s.id) and s.instructions]
        return "\n\n".join(part for part in (self.spec.system_prompt, *skills) if part)

    async def tools(self) -> list[Tool]:
        """Loaded within the first turn that asks, so an import that fails or hangs is that turn's to report."""
        async with self._loading:
            if self._unloaded:
                self._tools += await on_own_thread(lambda: load_tools(self._unloaded))
                self._unloaded = []
        return self._tools


def _section(skill: Skill) -> str:
    return f"## Skill: {skill.name}\n\n{skill.instructions}"
