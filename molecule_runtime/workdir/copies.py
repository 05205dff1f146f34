"""The copies of workdirs in one runner."""

import hashlib
import itertools
import os
from contextlib import suppress
from pathlib import Path

from molecule_runtime.kernel.request import Request
from molecule_runtime.spec import AgentSpec
from molecule_runtime.tools.threads import on_own_thread
from molecule_runtime.workdir import cwd, scanning
from molecule_runtime.workdir.copy import Copy


def name_for(spec: AgentSpec, request: Request) -> str:
    """Return the name of the folder for this work, which is the same in every turn and on every machine."""
    scope = spec.runtime_config.workdir.scope
    if scope == "workspace":
        return scope
    conversation = f"{request.source_id}/{request.context_id}" if request.context_id else ""
    delegation = request.retry.first_id if request.retry else request.id
    return hashlib.sha256(((scope == "conversation" and conversation) or delegation).encode()).hexdigest()[:12]


class Copies:
    """Keeps a copy after its turn, so that the next of the same workdir need not fetch it, until another's arrives."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.in_use: dict[str, Copy] = {}
        self.kept: dict[str, Copy] = {}

    def take(self, name: str) -> Copy:
        """Reserve a copy for one turn. Its folder may not exist yet."""
        names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
        name = next(name for name in names if name not in self.in_use)
        self.in_use[name] = copy = self.kept.pop(name, None) or Copy(self.root / name)
        return copy

    async def enter(self, copy: Copy, agent_folder: str) -> None:
        """Delete the copies of other work, and make this one the turn's current directory."""
        while self.kept:
            name, other = self.kept.popitem()
            self.in_use[name] = other  # no turn may take its name while it is being deleted
            await on_own_thread(lambda: scanning.remove(other.root))  # noqa: B023
            del self.in_use[name]
        copy.root.mkdir(parents=True, exist_ok=True)
        if not _is_within(agent_folder):  # code that has moved there opens its own files by relative path
            cwd.enter(copy.root, alone=len(self.in_use) == 1)

    def give_back(self, copy: Copy) -> None:
        del self.in_use[copy.root.name]
        if not self.in_use and _is_within(str(self.root)):
            os.chdir(self.root)
        try:
            copy.root.rmdir()
        except OSError:
            if os.path.lexists(copy.root):
                self.kept[copy.root.name] = copy


def _is_within(folder: str) -> bool:
    with suppress(FileNotFoundError):
        return bool(folder) and f"{os.getcwd()}/".startswith(f"{os.path.realpath(folder)}/")  # noqa: PTH109
    return False
