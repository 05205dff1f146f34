"""The entries of a workspace's palette, as the tools `agent__<name>` and `skill__<name>`."""

import functools
import hashlib
import re
from typing import Any
from uuid import UUID

from delegations.features.teams import directory
from delegations.tools.registry import Caller, PlatformTool
from delegations.tools.team import delegate_and_wait
from molecule_runtime.kernel.request import Focus
from molecule_runtime.spec import PaletteEntry

LONGEST_NAME = 64  # what providers allow a tool


def tool_for(entry: PaletteEntry) -> PlatformTool:
    return _tool_for(entry.model_dump_json())


@functools.lru_cache(maxsize=1024)
def _tool_for(written: str) -> PlatformTool:
    entry = PaletteEntry.model_validate_json(written)
    focus = Focus(skill=entry.skill, model=entry.model, prompt_prefix=entry.prompt_prefix, tools=entry.tools)

    def run(caller: Caller, task: str) -> Any:
        """Hand over a task.

        Args:
            task: All that is needed to do it; nothing of your conversation goes with it.
        """

        def target() -> UUID:
            return caller.workspace_id if entry.skill else directory.find(caller.workspace_id, entry.agent)

        return delegate_and_wait(caller, target, task, focus)

    def when(caller: Caller) -> bool:
        """Withhold a skill outside a turn, from a coordinator, and from a run of that same skill."""
        return not entry.skill or (
            caller.lease is not None and not caller.coordinates and caller.focus.skill != entry.skill
        )

    kind, name = ("skill", entry.skill) if entry.skill else ("agent", entry.agent)
    description = f"Give a task to the {kind} {name}, and wait for the answer. {entry.description}".strip()
    return PlatformTool(run, _name(kind, name), when, description)


def _name(kind: str, name: str) -> str:
    plain = f"{kind}__{re.sub(r'[^A-Za-z0-9_-]', '_', name)}"
    if name.isascii() and len(plain) <= LONGEST_NAME:
        return plain
    return f"{plain[: LONGEST_NAME - 7]}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"  # or two could be alike
