"""An agent that is ready to run: its spec, its adapter and its tools, loaded once for a process."""

from collections.abc import Iterable, Sequence

from molecule_runtime.adapters import registry
from molecule_runtime.adapters.base import Adapter
from molecule_runtime.spec import AgentSpec
from molecule_runtime.text import Masker
from molecule_runtime.tools.base import Tool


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

    def prompt(self, *, skill: str = "", with_skills: bool = True) -> str:
        skills = [s.instructions for s in self.spec.skills if with_skills and skill in ("", s.id)]
        return "\n\n".join(part for part in (self.spec.system_prompt, *skills) if part)

    async def tools(self) -> list[Tool]:
        return self._tools
