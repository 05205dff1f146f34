"""Keeps a turn's copy of its workdir in step with the store. This is the kernel's `Workdir` port."""

import asyncio
import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from pydantic import ByteSize

from molecule_runtime.kernel.ending import Failure, Mendable, Reason, Stop, Unavailable
from molecule_runtime.kernel.request import Request
from molecule_runtime.kernel.transcript import Entry
from molecule_runtime.spec import AgentSpec
from molecule_runtime.tools.threads import on_own_thread
from molecule_runtime.workdir import cwd, scanning
from molecule_runtime.workdir.cloning import clone
from molecule_runtime.workdir.comparing import Difference
from molecule_runtime.workdir.copies import Copies, name_for
from molecule_runtime.workdir.ignoring import Ignoring
from molecule_runtime.workdir.nodes import MOST_NODES, Change, Store, Stored, escape, unescape
from molecule_runtime.workdir.restoring import Restoration
from molecule_runtime.workdir.seeding import seed

LEAST_MARGIN = 256 << 20  # the step that passes max_size is stored too, up to twice that or this much more
MOST_NAMED = 20
FETCHES_AT_ONCE = 2  # so that the store reads one pack while another is written

Progress = Callable[[], None]


class SyncedWorkdir:
    def __init__(
        self, spec: AgentSpec, request: Request, entries: Sequence[Entry], copies: Copies, store: Store
    ) -> None:
        self.spec, self.config, self.copies, self.store = spec, spec.runtime_config.workdir, copies, store
        self.request, self.entries = request, entries
        self.copy = copies.take(name_for(spec, request))
        self.path = self.copy.root
        self.excess = ""
        self._staged: tuple[Difference, Change] | None = None

    async def restore(self, progress: Progress) -> str:
        self._ignores = Ignoring(self.path, self.config.ignore)
        try:
            await self.copies.enter(self.copy, self.spec.config_path)
        except FileNotFoundError:
            raise Stop(Reason.RESTART, "its runner's folder has been deleted") from None
        try:
            stored = Stored() if self._is_new else await self.store.open_workdir(self.config.scope, self.copy.stamp)
            absent = await self._fetch(stored, progress)
        except Failure as failure:
            raise (failure if isinstance(failure, Mendable) else Unavailable(str(failure))) from None
        if not any(path in self.copy for path in self.copy.nodes):
            await self._begin(progress)
        notes = [f"These were not kept, so make them again if you need them: {_listed(absent)}."] * bool(absent)
        if stored.location not in ("", str(self.path)) and self._was_shown(stored.location):
            notes.append(f"It is now at {self.path}, and no longer at {stored.location}.")
        return " ".join(["Your working folder was restored from its checkpoint.", *notes]) if notes else ""

    async def stage(self, progress: Progress, *, thorough: bool = False) -> bool:
        if not self._has_files() and not self.copy.nodes:
            return False
        limit, size = self.config.max_size, self.copy.size
        room = max(limit, size) + max(limit, LEAST_MARGIN)
        too_large = size > limit or len(self.copy.nodes) >= MOST_NODES  # so that a new `ignore` can mend that
        difference = Difference(self.copy, self._ignores, room, ignores_stored=too_large, thorough=thorough)
        packs = difference.contents()
        while pack := await on_own_thread(partial(next, packs, None)):
            if missing := await self.store.missing_chunks(list(pack)):
                await self.store.put_chunks([pack[key] for key in missing])
            progress()
        self.excess = self.excess or self._excess(difference)
        if not difference.nodes:
            difference.apply()
            return False
        nodes = {escape(path): node for path, node in difference.nodes.items()}
        change = Change.model_construct(
            scope=self.config.scope, base=self.copy.stamp, stamp=uuid.uuid4().hex, location=str(self.path), nodes=nodes
        )
        self._staged = difference, change
        return True

    @property
    def staged(self) -> Change | None:
        """What must be stored with the next entry. Call `stored` once it is."""
        return self._staged[1] if self._staged else None

    def stored(self) -> None:
        if self._staged:
            (difference, change), self._staged = self._staged, None
            difference.apply()
            self.copy.stamp = change.stamp

    def close(self, *, unfinished: bool) -> None:
        """`unfinished` says that the turn may have left changes which belong to no finished step."""
        self.copy.trusted = not unfinished
        self.copies.give_back(self.copy)

    @property
    def _is_new(self) -> bool:
        """Whether nothing can have been stored for it, so that the store need not be asked."""
        request, scope = self.request, self.config.scope
        shared = scope == "workspace" or (scope == "conversation" and request.context_id not in ("", request.id))
        return not (shared or self.entries or request.retry)

    def _was_shown(self, text: str) -> bool:
        return any(text in entry.model_dump_json() for entry in (*self.request.history, *self.entries))

    def _has_files(self) -> bool:
        """Tell whether anything is in the folder, and put the folder back if the agent has deleted or replaced it."""
        if self.path.is_symlink() or not self.path.is_dir():
            scanning.remove(self.path)
            self.path.mkdir(parents=True)
        try:
            os.getcwd()  # noqa: PTH109
        except FileNotFoundError:
            os.chdir(self.path)
        with os.scandir(self.path) as entries:
            return any(entries)

    async def _begin(self, progress: Progress) -> None:
        if self.config.repo:
            await clone(self.config, self.spec.config_path, self.path, progress)
        elif self.spec.project:
            try:
                await on_own_thread(partial(seed, self.spec, self.path))
            except OSError as error:
                raise Mendable(f"The project's files cannot be copied into its workdir: {error}") from None
            cwd.note_seed(self.path)

    async def _fetch(self, stored: Stored, progress: Progress) -> list[str]:
        """Make the copy equal to what is stored, and return the paths that were left out of both."""
        if stored.nodes is None and self.copy.trusted:
            return []  # a program that an earlier step left running may be writing there
        nodes = self.copy.nodes if stored.nodes is None else {unescape(path): n for path, n in stored.nodes.items()}
        restoration = Restoration(self.copy, nodes)
        if not nodes and not self._has_files():
            restoration.finish(stored.stamp)
            return []
        used = self._has_files()
        try:
            await on_own_thread(restoration.prepare)
        except (OSError, RecursionError):
            if used:
                raise Stop(Reason.RESTART, "what an earlier turn left in its workdir cannot be deleted") from None
            raise
        groups = await self.store.group_chunks(list(restoration.places)) if restoration.places else []
        remaining = iter(groups)
        await asyncio.gather(*(self._write(remaining, restoration, progress) for _ in range(FETCHES_AT_ONCE)))
        if restoration.places:
            raise Mendable(f"The database has no record of {len(restoration.places)} parts of its files.")
        await on_own_thread(partial(restoration.finish, stored.stamp))
        return restoration.absent

    async def _write(self, groups: Iterator[list[str]], restoration: Restoration, progress: Progress) -> None:
        for ids in groups:
            await on_own_thread(partial(restoration.write, zip(ids, await self.store.get_chunks(ids), strict=True)))
            progress()

    def _excess(self, difference: Difference) -> str:
        """Say which limit this step has passed. Work that finds its workdir too large may go on, to make it smaller."""
        size, limit = ByteSize(difference.size), self.config.max_size
        if difference.count > MOST_NODES:
            cause = f"Its workdir has {difference.count:,} files and folders, and the limit is {MOST_NODES:,}."
            cause += " Add to workdir.ignore, and retry."
        elif difference.no_room_for or (size > limit and size > self.copy.size):
            cause = f"Its workdir has grown to {size.human_readable()}, past workdir.max_size of"
            cause += f" {limit.human_readable()}. Raise that, or add to workdir.ignore, and retry."
        else:
            return ""
        but_for = f", but for {_listed(difference.no_room_for)}" if difference.no_room_for else ""
        return f"{cause} Its steps and files are kept{but_for}."


def _listed(paths: Sequence[str]) -> str:
    named = sorted(paths, key=lambda path: (path.count("/"), path))[:MOST_NAMED]
    more = f" and {len(paths) - len(named):,} more" if len(paths) > len(named) else ""
    return ", ".join(map(escape, named)) + more
