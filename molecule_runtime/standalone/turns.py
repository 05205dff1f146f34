"""The turns that this process runs, each supervised on a thread of its own."""

import logging
import os
import secrets
import socket
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

from molecule_runtime.kernel.ending import Ending, Failure, Reason, Stop, describe
from molecule_runtime.runner import remote
from molecule_runtime.runner.supervision.supervisor import supervise
from molecule_runtime.standalone.configuration import Configuration
from molecule_runtime.standalone.heartbeat import Heartbeat
from molecule_runtime.standalone.platform import Refusal
from molecule_runtime.text import preview

logger = logging.getLogger(__name__)

POLL_S = 20


class TurnKey(NamedTuple):
    delegation_id: str
    turn: int


class Turns:
    def __init__(self, configuration: Configuration, heartbeat: Heartbeat) -> None:
        self.configuration, self.heartbeat, self.platform = configuration, heartbeat, configuration.platform
        self.instance = {"instance": f"{socket.gethostname()[:100]}:{os.getpid()}:{secrets.token_hex(4)}"}
        self.running: dict[TurnKey, TurnHost] = {}
        self.closing: Stop | None = None
        self._lock = threading.Lock()

    def attach(self) -> None:
        self.platform.post(f"{self.platform.workspace}/runtime/attach", self.instance)

    def detach(self) -> None:
        """Take the workspace offline. It is tried once: a platform that is away will notice the silence."""
        with suppress(Stop, Refusal):
            self.platform.post(f"{self.platform.workspace}/runtime/detach", self.instance, once=True)

    def poll(self) -> None:
        """Tell the platform what runs here, and wait to hear of a turn to start or to stop."""
        hosts = self.running.copy()
        running = [{**key._asdict(), "stopping": host.stop_reason} for key, host in hosts.items()]
        body = {**self.instance, "running": running, "wait": POLL_S}
        for change in self.platform.post(f"{self.platform.workspace}/runtime/turns", body):
            key = TurnKey(change["delegation_id"], change["turn"])
            if host := hosts.get(key) or self.begin(key):
                host.stop_reason = change["stop"]["reason"] if change["stop"] else ""
                if host.stop_reason:
                    host.stop = Stop(Reason(host.stop_reason), change["stop"]["detail"])

    def begin(self, key: TurnKey) -> "TurnHost | None":
        """Start a turn unless it runs already, since it may be announced twice. Returns None when closing."""
        with self._lock:
            if key not in self.running and not self.closing:
                self.running[key] = host = TurnHost(self, key)
                host.start()
            return self.running.get(key)

    def close(self, why: Stop) -> None:
        with self._lock:
            self.closing = self.closing or why

    def join(self, deadline: float) -> None:
        for host in self.running.copy().values():
            host.join(max(deadline - time.monotonic(), 0))


class TurnHost(threading.Thread):
    """Takes one turn from the platform, supervises it, and reports its ending. It is the supervisor's `Host`."""

    def __init__(self, turns: Turns, key: TurnKey) -> None:
        super().__init__(daemon=True)
        self.turns, self.key, self.heartbeat = turns, key, turns.heartbeat
        self.stop: Stop | None = None
        self.revision = 0  # of the workspace, when the turn took its secrets
        self.stop_reason = ""  # the reason to stop that the platform's last answer gave

    def run(self) -> None:
        try:
            if ending := self._attempt():
                self.heartbeat.record(ending)
                self.heartbeat.tasks.pop(self.key, None)
                self._end(ending)
        except (Stop, Refusal) as error:
            logger.warning("The end of turn %s of %s was not stored: %s", self.key.turn, self.key.delegation_id, error)
        finally:
            self.heartbeat.tasks.pop(self.key, None)
            self.heartbeat.due.set()
            del self.turns.running[self.key]

    def perform(self, op: str, args: dict[str, Any]) -> Any:
        try:
            return remote.outcome(self._post("operations", op=op, args=remote.for_http(args), revision=self.revision))
        except Refusal as refusal:
            if refusal.fatal:
                raise Stop(Reason.LEASE_LOST, str(refusal)) from None
            if op == "save":  # the agent must not go on from a step that is not stored
                raise Stop(Reason.CRASHED, f"the platform did not store a step: {refusal}") from None
            raise

    def wants_stop(self) -> Stop | None:
        stops = [stop for stop in (self.stop, self.turns.closing) if stop]
        return min(stops, key=lambda stop: stop.reason.gentle, default=None)

    def before_wait(self) -> None: ...

    def _attempt(self) -> Ending | None:
        """Take the turn and run it. Returns None if it is not this process's to run."""
        try:
            taken = self._post("assignment", **self.turns.instance)
            assignment = remote.Assignment.model_validate(taken["assignment"])
            self.revision = taken["revision"]
            profile = self.turns.configuration.for_turn(self.revision)
            while not (stop := self.wants_stop()) and time.monotonic() < self.heartbeat.backoff_until:
                time.sleep(0.1)
            if stop:
                raise stop
            self.heartbeat.tasks[self.key] = preview(profile.mask(assignment.request.task))
            self.heartbeat.due.set()
            return supervise(self.turns.configuration.pool, profile, assignment, self)
        except Stop as stop:
            return Ending(reason=stop.reason, detail=stop.detail, cause=stop.cause)
        except Refusal as refusal:
            return None if refusal.fatal else Ending(reason=Reason.CRASHED, detail=str(refusal))
        except Failure as failure:
            return Ending(reason=Reason.MENDABLE, detail=str(failure))  # what preflight has found
        except Exception as error:
            logger.exception("A turn could not be supervised.")
            return Ending(reason=Reason.CRASHED, detail=f"its agent's process failed: {describe(error)}")

    def _end(self, ending: Ending) -> None:
        logger.info("Turn %s of %s ended: %s. %s", self.key.turn, self.key.delegation_id, ending.reason, ending.detail)
        try:
            self._post("ending", **ending.model_dump(include={"reason", "result", "detail", "retry_after", "cause"}))
        except Refusal as refusal:
            if not refusal.fatal:  # left open, the turn would be handed out again and again
                self._post("ending", reason=Reason.CRASHED, detail=f"the platform did not take its ending: {refusal}")

    def _post(self, route: str, **body: Any) -> Any:
        path = f"/delegations/{self.key.delegation_id}/{route}"
        return self.turns.platform.post(path, {"turn": self.key.turn, **body})
