"""The limits of one turn, and the one way to stop it: ask, wait, kill. Nothing here blocks."""

import math
import time

from molecule_runtime.kernel.ending import Ending, Reason, Stop
from molecule_runtime.runner.supervision.channel import Channel
from molecule_runtime.runner.supervision.handles import START_S, Runner

SLACK_S = 2  # the kernel enforces its critic's limit first; ours is for when it cannot
NEIGHBOUR = Stop(Reason.NEIGHBOUR, "its runner was replaced because of another turn")
WEDGE = Stop(Reason.RESTART, "its runner was wedged, and was replaced")  # gentle, so the step under way may finish
NO_START = Stop(Reason.CRASHED, f"its runner did not start in {START_S}s")


class LeaseLapsed(Stop):
    """Says that the work may have passed to someone else, so the turn's code must not run.

    Its runner is suspended for as long as the host says so, and is killed once that has lasted `patience` seconds.
    """

    def __init__(self, detail: str, patience: float) -> None:
        super().__init__(Reason.LEASE_LOST, detail)
        self.patience = patience


class Limits:
    def __init__(self, runner: Runner, channel: Channel) -> None:
        self.runner, self.channel = runner, channel
        self.grace = runner.profile.spec.runtime_config.stop_grace_seconds
        self.asked: Stop | None = None
        self.kill_at = math.inf
        self.lapsed_at: float | None = None
        self.set(START_S, NO_START)

    def set(self, seconds: float, stop: Stop) -> None:
        self.due_at, self.when_due = time.monotonic() + seconds + SLACK_S, stop

    def assume_idle_timeout(self) -> None:
        seconds = self.runner.profile.idle_timeout
        self.set(seconds, Stop(Reason.IDLE, f"no progress for {seconds:g}s"))

    def enforce(self, wanted: Stop | None) -> None:
        """Ask the turn to stop if its host wants that or a limit is due, and kill it when its grace is over."""
        now = time.monotonic()
        if isinstance(wanted, LeaseLapsed):
            self.lapsed_at = self.lapsed_at or now
            if now - self.lapsed_at >= wanted.patience:
                self.ask(wanted)
                self.kill_at = now  # a grace would let it run beside its successor
        else:
            self.lapsed_at = None
            if wanted:
                self.ask(wanted)
        if self.runner.too_big:
            self.ask(self.runner.too_big)
        if self.runner.reported_wedge:
            self.ask(WEDGE)
        if self.runner.kill_requests:
            self.ask(NEIGHBOUR)
        if now >= self.due_at:
            self.ask(self.when_due)
        if now >= self.kill_at:
            self.request_kill()
            self.runner.kill()

    def ask(self, stop: Stop) -> None:
        if self.asked is None or (self.asked.reason.gentle and not stop.reason.gentle):
            self.kill_at = min(self.kill_at, time.monotonic() + self.grace)
            self.channel.send(stop=stop.reason, detail=stop.detail)
            self.asked = stop

    def request_kill(self) -> None:
        """Have the runner killed. The other turns in it are asked to stop, and have what is left of the grace."""
        self.runner.retired = True
        self.runner.kill_requests.add(self)
        self.kill_at = min(self.kill_at, time.monotonic() + self.grace)

    def explain(self, ending: Ending) -> Ending:
        """Add to an ending what only this side knows."""
        if self.asked is WEDGE and ending.reason is WEDGE.reason and ending.wedge:
            return ending.model_copy(update={"reason": Reason.WEDGED, "detail": ending.wedge})
        if self.asked and ending.reason is self.asked.reason and not ending.cause:
            return ending.model_copy(update={"cause": self.asked.cause})
        return ending
