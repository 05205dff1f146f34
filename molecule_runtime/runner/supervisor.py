"""Sees one turn through in a runner, and is the one way to stop it: ask, wait, kill."""

import math
import select
import time
from typing import Any, Protocol

from molecule_runtime import remote
from molecule_runtime.kernel.ending import Ending, Reason, Stop
from molecule_runtime.runner.handles import Profile, Runner
from molecule_runtime.runner.pool import Pool

TICK_MS = 250
BRIEF_MS = 5
START_S = 120
LIMIT_SLACK_S = 2  # the kernel enforces its critic's limit first; ours is for when it cannot
SUSPECT = {Reason.CANCELLED, Reason.TIMEOUT, Reason.KILLED, Reason.IDLE, Reason.LEASE_LOST, Reason.RESTART}
NEIGHBOUR = Stop(Reason.NEIGHBOUR, "its runner was replaced because of another turn")


class Host(Protocol):
    """Whoever owns the work."""

    def perform(self, op: str, args: dict[str, Any]) -> Any:
        """Do one of the operations of `molecule_runtime.remote`."""

    def wants_stop(self) -> Stop | None: ...

    def rest(self) -> None:
        """The turn is about to be waited for, perhaps for long."""


class Gone(Exception):
    """The runner died, or broke the protocol."""


def supervise(
    pool: Pool, profile: Profile, assignment: remote.Assignment, host: Host, *, alone: bool = False
) -> Ending:
    """Returns only when none of the turn's code runs any more."""
    with pool.runner(profile, alone=alone) as runner:
        return Supervisor(runner, host).run(assignment)


class Supervisor:
    def __init__(self, runner: Runner, host: Host) -> None:
        self.runner, self.host, self.profile = runner, host, runner.profile
        self.grace = self.profile.spec.runtime_config.stop_grace_seconds
        self.asked: Stop | None = None
        self.kill_at = math.inf
        self.silent = False
        self.channel = runner.open_channel()
        self.poller = select.poll()
        self.poller.register(runner.lifeline, select.POLLIN)
        self._set_limit(START_S, Reason.CRASHED, f"its runner did not start in {START_S}s")

    def run(self, assignment: remote.Assignment) -> Ending:
        try:
            ending = self._follow(assignment)
        except Gone:
            return self._mourn()
        except BaseException:
            self._retire()
            raise
        if ending and ending.clean and ending.reason not in SUSPECT:
            self.runner.relay_log()
            self.runner.spare_channels.append(self.channel)
            return ending
        self._retire()
        return ending or self._as_asked()

    def _follow(self, assignment: remote.Assignment) -> Ending | None:
        """None when the turn has outstayed its grace."""
        if self.channel.ready:
            self._assume_limit()
        self.channel.send(assignment=assignment.model_dump(mode="json"), assumed_limit=self.profile.idle_timeout)
        while time.monotonic() < self.kill_at:
            for frame in self._receive():
                if "ending" in frame:
                    return Ending.model_validate(frame["ending"])
                self._handle(frame)
            if self.runner.leaving:
                self._ask(NEIGHBOUR)
            if time.monotonic() >= self.limit_at:
                self._ask(self.limit)
            if stop := self.host.wants_stop():
                self._ask(stop)
        return None

    def _receive(self) -> list[dict[str, Any]]:
        self.poller.register(self.channel.socket, select.POLLIN | (select.POLLOUT if self.channel.unsent else 0))
        if self.silent or not (events := dict(self.poller.poll(BRIEF_MS))):
            self.host.rest()
            self.runner.relay_log()
            events = dict(self.poller.poll(TICK_MS))
        self.silent = not events
        happened = events.get(self.channel.socket.fileno(), 0)
        try:
            if happened & ~select.POLLOUT:  # before the lifeline: what a dead runner had finished must be stored
                return self.channel.receive()
            if happened:
                self.channel.flush()
        except (OSError, ValueError):
            raise Gone from None
        if self.runner.lifeline.fileno() in events:
            raise Gone
        return []

    def _handle(self, frame: dict[str, Any]) -> None:
        match frame:
            case {"op": op, "args": args}:
                answer = remote.answer(lambda: self.host.perform(op, args))
                if "stop" in answer:
                    self._ask(Stop(answer["stop"], answer["detail"]))
                if "number" in frame:
                    self.channel.send(number=frame["number"], answer=answer)
            case {"limit": [seconds, reason, detail]}:
                self._set_limit(seconds, Reason(reason), detail)
            case {"pid": pid}:
                self.runner.pid, self.channel.ready = pid, True
                self._assume_limit()

    def _ask(self, stop: Stop) -> None:
        if self.asked is None or (self.asked.reason.gentle and not stop.reason.gentle):
            self.asked = stop
            self.kill_at = min(self.kill_at, time.monotonic() + self.grace)
            self.channel.send(stop=stop.reason, detail=stop.detail)

    def _retire(self) -> None:
        """Kill the runner, once the other turns in it have had their grace too."""
        self.host.rest()
        self.runner.doomed = True
        self.runner.leaving.add(self)
        deadline = min(self.kill_at, time.monotonic() + self.grace)
        while len(self.runner.leaving) < self.runner.turns and time.monotonic() < deadline:
            if self.runner.gone(within=0.05):
                break
        self.runner.kill()
        self.channel.socket.close()

    def _mourn(self) -> Ending:
        self.host.rest()
        self.runner.gone(within=1)  # its sockets close first; killing it now could hide how it really ended
        self.runner.doomed = True
        how = self.runner.kill()
        self.channel.socket.close()
        if self.runner.leaving:
            self._ask(NEIGHBOUR)
        if self.asked:
            return self._as_asked()
        said = f"; it last printed: {self.runner.last_words}" if self.runner.last_words else ""
        return Ending(reason=Reason.CRASHED, detail=f"its runner {how}{said}", clean=False)

    def _as_asked(self) -> Ending:
        assert self.asked
        return Ending(reason=self.asked.reason, detail=self.asked.detail, clean=False)

    def _assume_limit(self) -> None:
        self._set_limit(self.profile.idle_timeout, Reason.IDLE, f"no progress for {self.profile.idle_timeout:g}s")

    def _set_limit(self, seconds: float, reason: Reason, detail: str) -> None:
        self.limit_at, self.limit = time.monotonic() + seconds + LIMIT_SLACK_S, Stop(reason, detail)
