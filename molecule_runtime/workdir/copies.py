"""The copies of workdirs in one runner."""

import hashlib
import itertools
import os
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path

from molecule_runtime.kernel.request import Request
from molecule_runtime.spec import AgentSpec
from molecule_runtime.tools.threads import on_own_thread
from molecule_runtime.workdir import cwd, scanning
from molecule_runtime.workdir.copy import Copy

USUAL_FOLDER = "files"


def name_for(spec: AgentSpec, request: Request) -> str:
    """Return a name that all work of one workdir has, in every turn."""
    scope = spec.runtime_config.workdir.scope
    if scope == "workspace":
        return scope
    conversation = f"{request.source_id}/{request.context_id}" if request.context_id else ""
    delegation = request.retry.first_id if request.retry else request.id
    return hashlib.sha256(((scope == "conversation" and conversation) or delegation).encode()).hexdigest()[:12]


class Copies:
    """Keeps a copy after its turn, so that the next of the same workdir need not fetch it, until another's arrives.

    Every turn gets the same folder, unless one beside it has that. So a path stays true that a transcript holds,
    or that the agent's code worked out when it was imported.
    """

    def __init__(self, root: Path) -> None:
        self.root = root
        self.in_use: dict[Path, Copy] = {}
        self.kept: dict[Path, Copy] = {}

    def take(self, name: str) -> Copy:
        """Reserve a copy for one turn. Its folder may not exist yet."""
        free = (copy for copy in self.kept.values() if copy.root not in self.in_use)
        if copy := next((copy for copy in free if copy.name == name), None):
            del self.kept[copy.root]
        else:
            folders = itertools.chain([USUAL_FOLDER, name], (f"{name}-{n}" for n in itertools.count(2)))
            copy = Copy(next(self.root / each for each in folders if self.root / each not in self.in_use), name)
        self.in_use[copy.root] = copy
        return copy

    async def enter(self, copy: Copy, agent_folder: str) -> None:
        """Delete the copies of other work, and make this one the turn's current directory."""
        for folder in self._set_aside():
            with suppress(OSError, RecursionError):  # that is no fault of this work, and the rest goes with the runner
                await on_own_thread(partial(scanning.remove, folder))
        copy.root.mkdir(parents=True, exist_ok=True)
        if not _is_within(agent_folder):  # code that has moved there opens its own files by relative path
            cwd.enter(copy.root, alone=len(self.in_use) == 1)

    def give_back(self, copy: Copy) -> None:
        del self.in_use[copy.root]
        with suppress(OSError):
            if os.listdir(copy.root):  # noqa: PTH208
                self.kept[copy.root] = copy
            elif copy.root.name != USUAL_FOLDER:
                copy.root.rmdir()

    def _set_aside(self) -> list[Path]:
        kept, self.kept = self.kept, {}
        return [folder.rename(self.root / f".{uuid.uuid4().hex}") for folder in kept if os.path.lexists(folder)]


def _is_within(folder: str) -> bool:
    with suppress(FileNotFoundError):
        return bool(folder) and f"{os.getcwd()}/".startswith(f"{os.path.realpath(folder)}/")  # noqa: PTH109
    return False
