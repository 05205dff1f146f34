"""Inside a runner: loads the agent once, then runs the turns that arrive on its channels."""

import asyncio
import logging
import math
import os
import socket
import sys
import time
from collections.abc import AsyncIterator, Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from molecule_runtime import runtime_wedge
from molecule_runtime.agent import Agent, uses_files
from molecule_runtime.kernel.ending import Ending, Misdeployed, Reason, describe
from molecule_runtime.kernel.execution.turn import Turn, default_critic
from molecule_runtime.kernel.ports import Critic, Limit
from molecule_runtime.kernel.transcript import Entry
from molecule_runtime.runner import frames, process_tree
from molecule_runtime.runner.remote import Assignment, RemotePorts, TurnLink
from molecule_runtime.spec import AgentSpec
from molecule_runtime.text import Masker, to_mask
from molecule_runtime.workdir import cwd
from molecule_runtime.workdir.copies import Copies

logger = logging.getLogger(__name__)

LIMIT_ACCURACY_S = 1


class ReportingCritic:
    """Keeps the supervisor told of the critic's limit, which the kernel cannot enforce if the event loop is blocked."""

    def __init__(self, critic: Critic, link: TurnLink, assumed: float) -> None:
        self.critic, self.link = critic, link
        self.recall, self.advise = critic.recall, critic.advise  # as they are, since they move no time limit
        self.reported = time.monotonic() + assumed

    def observe(self, entry: Entry | None = None) -> None:
        self.critic.observe(entry)
        self.limit()

    def allow(self, key: str, seconds: float | None) -> None:
        self.critic.allow(key, seconds)
        self.limit()

    def settle(self, key: str) -> None:
        self.critic.settle(key)
        self.limit()

    def limit(self) -> Limit:
        limit = self.critic.limit()
        due = time.monotonic() + limit.seconds
        if not math.isclose(due, self.reported, rel_tol=0, abs_tol=LIMIT_ACCURACY_S):
            self.reported = due
            self.link.send(limit=limit)
        return limit


class TurnServer:
    def __init__(self, control: socket.socket, workdirs: Path) -> None:
        self.control, self.pid = control, os.getpid()
        self.copies = Copies(workdirs)
        self.process = psutil.Process()
        self.tasks: set[asyncio.Task[None]] = set()
        self.turns: dict[TurnLink, Turn] = {}
        self.agent: Agent | Ending | None = None

    async def serve(self) -> None:
        asyncio.get_running_loop().add_reader(self.control, self._accept)
        runtime_wedge.listen(lambda reason: self._report(wedge=reason))
        self._report(started=self.pid)
        await asyncio.Future()

    def _report(self, **frame: Any) -> None:
        """Tell the worker something, from any thread and without the event loop, which may be blocked."""
        if os.getpid() == self.pid:  # a process that a tool has forked has a flag of its own
            with suppress(OSError):
                self.control.sendall(frames.encode(**frame))

    def _accept(self) -> None:
        _, fds, _, _ = socket.recv_fds(self.control, 1, 1)
        if not fds:
            os._exit(0)
        os.set_inheritable(fds[0], False)
        self._spawn(self._serve_channel(socket.socket(fileno=fds[0])))

    async def _serve_channel(self, channel: socket.socket) -> None:
        reader, writer = await asyncio.open_unix_connection(sock=channel, limit=frames.LONGEST)
        link = TurnLink(writer)
        async for frame in _frames(reader):
            match frame:
                case {"number": number, "answer": answer}:
                    link.deliver(number, answer)
                case {"stop": reason, "detail": detail} if link in self.turns:
                    self.turns[link].stop(Reason(reason), detail)
                case {"assignment": assignment, "assumed_limit": assumed}:
                    link = TurnLink(writer)
                    self._begin(link, Assignment.model_validate(assignment), assumed)
                case {"key": key, "spec": spec, "secrets": secrets}:
                    self.agent = self.agent or _load(key, AgentSpec.model_validate(spec), secrets)
                    link.send(pid=self.pid)
        writer.close()

    def _begin(self, link: TurnLink, assignment: Assignment, assumed_limit: float) -> None:
        assert self.agent, "every channel opens with the profile"
        if isinstance(self.agent, Ending):
            link.send(ending=self.agent.model_dump())
            return
        critic = ReportingCritic(default_critic(self.agent, assignment.request), link, assumed_limit)
        critic.limit()
        remote = RemotePorts(link, assignment)
        if uses_files(self.agent.spec, os.environ):
            remote.add_workdir(self.agent.spec, self.copies)
        self.turns[link] = Turn(self.agent, assignment.request, remote.ports(critic))
        self._spawn(self._run(link, remote))

    async def _run(self, link: TurnLink, remote: RemotePorts) -> None:
        ending = await (turn := self.turns[link]).run()
        if remote.workdir:
            remote.workdir.close(unfinished=not _left_no_step_open(turn, ending))
        del self.turns[link]
        # The programs that other turns are running are no growth.
        size = process_tree.resident_bytes(self.process, with_descendants=not self.turns)
        workdir = next((copy.name for copy in self.copies.kept.values()), "")
        # A runner with packages of its own can take seconds to start, so it is reserved only if it must be.
        reserved = bool(workdir) and (cwd.imported_beside_files or not turn.agent.spec.requirements)
        link.send(ending=ending.model_dump(), size=size, workdir=workdir, reserved=reserved)
        link.writer = None
        if not self.turns:
            if multiprocessing := sys.modules.get("multiprocessing"):
                multiprocessing.active_children()  # it takes a child that someone else has reaped for alive
            process_tree.reap()  # adopted orphans; only now, so that no running tool loses its child's exit code

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self._done)

    def _done(self, task: asyncio.Task[None]) -> None:
        self.tasks.discard(task)
        if task.cancelled() or task.exception():
            # Its supervisor would wait for an ending that never comes; a crash is at least noticed at once.
            logger.error("The runner broke down.", exc_info=None if task.cancelled() else task.exception())
            os._exit(1)


async def _frames(reader: asyncio.StreamReader) -> AsyncIterator[dict[str, Any]]:
    decoder = frames.Decoder()
    while data := await reader.read(frames.LONGEST):
        for frame in decoder.feed(data):
            yield frame


def _left_no_step_open(turn: Turn, ending: Ending) -> bool:
    """A framework may wait in the middle of a node, which then runs again from its start."""
    return ending.reason is Reason.OK or (ending.reason is Reason.WAITING and turn.agent.unwinds)


def _load(workspace_id: str, spec: AgentSpec, secrets: dict[str, str]) -> Agent | Ending:
    try:
        process_tree.take_name(spec.name)
        os.environ.update({"WORKSPACE_ID": workspace_id, **secrets})
        return Agent(spec, secrets=to_mask(secrets))
    except (Exception, SystemExit) as error:
        logger.exception("The agent could not be loaded.")
        detail = Masker(to_mask(secrets))(f"The agent could not be loaded: {describe(error)}")
        return Ending(reason=Reason.MENDABLE, detail=detail, cause=Misdeployed.cause, clean=False)


def main(control: socket.socket, workdirs: Path) -> None:
    """Serve turns until the worker ends this process. Their workdirs are made in the folder `workdirs`."""
    logging.basicConfig(format="%(levelname)s %(name)s %(message)s", force=True)
    asyncio.run(TurnServer(control, workdirs).serve())
