"""Sees one turn through in a runner: does what the turn asks of its host, and finds out how it ended."""

import logging
import select
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

from molecule_runtime.kernel.ending import Ending, Failure, Mendable, Misdeployed, Reason, Stop, Unavailable
from molecule_runtime.kernel.faults import stop_for
from molecule_runtime.runner import remote
from molecule_runtime.runner.environments.providing import interpreter
from molecule_runtime.runner.supervision.handles import CannotStart, Profile, Runner
from molecule_runtime.runner.supervision.limits import NEIGHBOUR, NO_START, LeaseLapsed, Limits
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.workdir.copies import name_for

logger = logging.getLogger(__name__)

PACKAGES = "packages"  # the event that shows the progress of a build
TICK_MS = 250
BRIEF_MS = 5
BLOCKED_S = 1  # less than a limit's slack
NEEDS_NEW_RUNNER = {Reason.CANCELLED, Reason.TIMEOUT, Reason.KILLED, Reason.IDLE, Reason.LEASE_LOST, Reason.RESTART}


class Host(Protocol):
    """The owner of a turn's work: a worker, the standalone runtime or the conformance bench."""

    def perform(self, op: str, args: dict[str, Any]) -> Any:
        """Do one of the operations of `molecule_runtime.runner.remote`."""

    def wants_stop(self) -> Stop | None:
        """Say why the turn should stop, if it should. The monitor's thread asks, so answer from memory."""

    def before_wait(self) -> None:
        """Give up what must not be held through a long wait, such as a database connection."""


def supervise(
    pool: Pool, profile: Profile, assignment: remote.Assignment, host: Host, *, alone: bool = False
) -> Ending:
    """Run one turn in a runner of the pool, and return its ending once none of its code runs any more."""
    with ExitStack() as held:
        if profile.spec.requirements:
            try:
                profile = held.enter_context(_in_its_environment(profile, host))
            except (Stop, Mendable, Unavailable) as error:
                stop = error if isinstance(error, Stop) else stop_for(error)
                return Ending(reason=stop.reason, detail=profile.mask(stop.detail), cause=stop.cause)
        try:
            with pool.runner(profile, alone=alone, workdir=name_for(profile.spec, assignment.request)) as runner:
                return Supervisor(runner, host).run(assignment)
        except CannotStart as fault:
            return Ending(reason=Reason.MENDABLE, detail=str(fault), cause=Misdeployed.cause, clean=False)


@contextmanager
def _in_its_environment(profile: Profile, host: Host) -> Iterator[Profile]:
    follower = BuildFollower(profile, host)
    with interpreter(profile.key, profile.spec, profile.secrets, follower) as python:
        if follower.waited and (stop := host.wants_stop()) and stop.reason is Reason.CEILING:
            raise Stop(Reason.CHECKPOINT, stop.detail)  # it yields, and is not to blame for having made no step
        yield replace(profile, python=python)


@dataclass
class BuildFollower:
    """Shows a turn's host how its environment is built, and gives the build up when the host wants a stop."""

    profile: Profile
    host: Host
    waited: bool = False

    def tell(self, news: str) -> None:
        news = self.profile.mask(news)
        logger.info("Packages of %s: %s", self.profile.spec.name, news, extra={"event": "environment.progress"})
        with suppress(Failure):  # the build matters more than the news of it
            self.host.perform("event", {"name": PACKAGES, "payload": {"why": news}})

    def before_wait(self) -> None:
        self.waited = True
        self.host.before_wait()
        stop = self.host.wants_stop()
        # A build is no step: it may go on while a lease is in doubt, and would never end if each ceiling ended it.
        if stop and stop.reason is not Reason.CEILING and not (isinstance(stop, LeaseLapsed) and stop.patience):
            raise Stop(stop.reason, stop.detail, cause=stop.cause)


class Supervisor:
    def __init__(self, runner: Runner, host: Host) -> None:
        self.runner, self.host, self.profile = runner, host, runner.profile
        self.channel = runner.open_channel()
        self.limits = Limits(runner, self.channel)
        self.poller = select.poll()
        self.poller.register(runner.lifeline, select.POLLIN)
        self._silent = False
        self._inbox: deque[dict[str, Any] | Ending] = deque()
        self._gone = False  # the runner died, or broke the protocol
        self._read_at = time.monotonic()
        self._lock = threading.Lock()  # shared with the monitor, so never held while waiting

    def run(self, assignment: remote.Assignment) -> Ending:
        if self.channel.ready:
            self.limits.assume_idle_timeout()
        self.channel.send(assignment=assignment.model_dump(mode="json"), assumed_limit=self.profile.idle_timeout)
        self.runner.supervised.add(self)
        reusable = False
        try:
            if (ending := self._follow()) is None:
                return self.limits.explain(self._ending_after_death())
            if not (reusable := _runner_is_reusable(ending)):
                self._kill_runner()
            return self.limits.explain(ending)
        except BaseException:
            self._kill_runner()
            raise
        finally:
            with self._lock:
                self.runner.supervised.remove(self)
            if reusable:
                self.runner.relay_log()
                self.runner.spare_channels.append(self.channel)
            else:
                self.channel.socket.close()

    def enforce(self) -> bool:
        """Enforce the turn's limits, on the monitor's thread. Returns whether its runner must be suspended."""
        with self._lock:
            if self not in self.runner.supervised:
                return False
            if time.monotonic() - self._read_at > BLOCKED_S:
                self._read()  # the host keeps the supervisor waiting, and the limit may have moved
            if self.channel.unsent:
                self.channel.flush()
            wanted = self.host.wants_stop()
            self.limits.enforce(wanted)
            return isinstance(wanted, LeaseLapsed)

    def _follow(self) -> Ending | None:
        """Perform the turn's operations until its ending comes. Returns None if the runner dies first."""
        while not self._gone or self._inbox:
            if not self._inbox:
                self._wait()
            elif isinstance(message := self._inbox.popleft(), Ending):
                return message
            else:
                self._perform(message)
        return None

    def _wait(self) -> None:
        self.poller.register(self.channel.socket, select.POLLIN | (select.POLLOUT if self.channel.unsent else 0))
        if self._silent or not (events := dict(self.poller.poll(BRIEF_MS))):
            self.host.before_wait()
            self.runner.relay_log()
            events = dict(self.poller.poll(TICK_MS))
        self._silent = not events
        happened = events.get(self.channel.socket.fileno(), 0)
        if happened & select.POLLOUT:
            self.channel.flush()
        with self._lock:
            self._read_at = time.monotonic()
            if happened & ~select.POLLOUT:  # before the lifeline: what a dead runner had finished must be stored
                self._read()
            elif self.runner.killed or self.runner.lifeline.fileno() in events:
                while self._read():
                    pass
                self._gone = True

    def _read(self) -> bool:
        """Take in the frames that have arrived, and say whether there may be more."""
        try:
            frames = self.channel.receive()
        except BlockingIOError:
            self._read_at = time.monotonic()
            return False
        except (OSError, ValueError):
            self._gone = True
            return False
        for frame in frames:
            match frame:
                case {"limit": [seconds, reason, detail]}:
                    self.limits.set(seconds, Stop(Reason(reason), detail))
                case {"pid": pid}:
                    self.runner.pid, self.channel.ready = pid, True
                    self.limits.assume_idle_timeout()
                case {"op": _, "args": _}:
                    self._inbox.append(frame)
                case {"ending": fields}:
                    self.runner.record_size(frame.get("size", 0))
                    self.runner.workdir, self.runner.reserved = frame.get("workdir", ""), frame.get("reserved", False)
                    self._inbox.append(ending := Ending.model_validate(fields))
                    if not _runner_is_reusable(ending):
                        self.limits.request_kill()
        return True

    def _perform(self, frame: dict[str, Any]) -> None:
        def operation() -> Any:
            try:
                return self.host.perform(frame["op"], frame["args"])
            except Stop as stop:
                with self._lock:
                    self.limits.ask(stop)
                raise

        answer = remote.answer(operation)
        if "number" in frame:
            self.channel.send(number=frame["number"], answer=answer)

    def _kill_runner(self) -> None:
        """Kill the runner, once the other turns in it have had their grace too."""
        with self._lock:
            self.limits.request_kill()
        self.host.before_wait()
        while len(self.runner.kill_requests) < self.runner.turns and not self.runner.killed:
            if self.runner.has_ended(within=0.05):
                break
        self.runner.kill_and_wait()

    def _ending_after_death(self) -> Ending:
        self.host.before_wait()
        self.runner.has_ended(within=1)  # its sockets close first; killing it now could hide how it really ended
        how = self.runner.kill_and_wait()
        asked = self.limits.asked or (NEIGHBOUR if self.runner.kill_requests else None)
        if asked is None or asked is NO_START:
            said = f"; it last printed: {self.runner.last_output}" if self.runner.last_output else ""
            asked = asked or Stop(Reason.CRASHED, f"its runner {how}{said}")
            if not self.runner.started:
                self.runner.note_failed_start(asked.detail, hung=asked is NO_START)
        return Ending(reason=asked.reason, detail=asked.detail, wedge=self.runner.wedge, clean=False)


def _runner_is_reusable(ending: Ending) -> bool:
    return ending.clean and ending.reason not in NEEDS_NEW_RUNNER
