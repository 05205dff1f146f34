"""The default critic: tells a run that is hung or going round in circles from one that is only slow."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence

from molecule_runtime.kernel.ending import Reason, Stop
from molecule_runtime.kernel.ports import Limit
from molecule_runtime.kernel.transcript import Call, Entry, Nudge, PhaseDone, Reply, Result, State

BY_HAND = "by_hand"  # in a `State`: calls that the agent's code carries out itself, and counts itself
NUDGE_AT_REPEATS = 3
KILL_AT_REPEATS = 6
REMEMBERED_REPLIES = 12
SOFT = 0.8  # the share of the step limit or the timeout at which the agent is told to wrap up
RAISE = 0.5  # what a run that is advancing is given on top of a limit that it reaches ...
HARD_CAP = 2  # ... until the limit is this many times what was configured


class DefaultCritic:
    def __init__(
        self,
        *,
        max_steps: int,
        idle_timeout: float,
        timeout: float = 0,
        seconds_left: float | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.clock, self.idle_timeout = clock, idle_timeout
        self.max_steps = self.step_limit = max_steps
        self.timeout = self.time_limit = timeout or math.inf
        left = math.inf if seconds_left is None else seconds_left
        self.time_cap = max(self.timeout, min(self.timeout * HARD_CAP, left))
        self.began = self.progressed = clock()
        self.replies = 0
        self.longest_silence = 0.0
        self.allowances: dict[str, tuple[float, float | None]] = {}
        self.calls: dict[str, Call] = {}
        # One set for each reply, so that a fan-out of equal calls counts once.
        self.recent: deque[set[tuple[str, int]]] = deque([set()], maxlen=REMEMBERED_REPLIES)
        self.nudges: set[str] = set()

    def recall(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            self._remember(entry)

    def observe(self, entry: Entry | None = None) -> None:
        now = self.clock()
        if not any(seconds for _, seconds in self.allowances.values()):
            self.longest_silence = max(self.longest_silence, now - self.progressed)
        self.progressed = now
        if entry:
            self._remember(entry)
        # A reply that only asks for calls says nothing yet: their results tell whether the run is advancing.
        stepped = isinstance(entry, Result | PhaseDone) or (isinstance(entry, Reply) and not entry.calls)
        if stepped and now - self.began >= self.time_limit - self.timeout * RAISE and self._advancing:
            self.time_limit = min(self.time_limit + self.timeout * RAISE, self.time_cap)

    def allow(self, key: str, seconds: float | None) -> None:
        self.observe()
        self.allowances[key] = (self.clock(), seconds)

    def settle(self, key: str) -> None:
        self.observe()
        self.allowances.pop(key, None)

    def advise(self) -> str:
        name, repeats = self._repeats
        if repeats >= KILL_AT_REPEATS:
            raise Stop(Reason.KILLED, f"called {name} {repeats} times with the same arguments and the same result")
        while self.replies >= self.step_limit:
            if not self._advancing or self.step_limit >= self.max_steps * HARD_CAP:
                raise Stop(Reason.KILLED, f"reached its limit of {self.step_limit} steps without an answer")
            self.step_limit = min(self.step_limit + math.ceil(self.max_steps * RAISE), self.max_steps * HARD_CAP)

        silence, self.longest_silence = self.longest_silence, 0
        if repeats >= NUDGE_AT_REPEATS:
            return self._once(f"You keep calling {name} with the same result. Try something else, or answer now.")
        if self.replies >= self.max_steps * SOFT or self.clock() - self.began >= self.timeout * SOFT:
            return self._once("You are close to the limit of this run. Finish up, and give your answer.")
        if silence >= self.idle_timeout / 2 and self.replies:  # before that, it was the runner that was slow to start
            return self._once("Your last step was silent for long enough to be nearly stopped. Take smaller steps.")
        return ""

    def limit(self) -> Limit:
        now = self.clock()
        idle = Limit(self.progressed + self.idle_timeout - now, Reason.IDLE, f"no progress for {self.idle_timeout:g}s")
        silences = [
            Limit(since + seconds - now, Reason.IDLE, f"a tool call ran past its timeout of {seconds:g}s")
            if seconds
            else idle
            for since, seconds in self.allowances.values()
        ]
        timeout = Limit(self.began + self.time_limit - now, Reason.TIMEOUT, f"timed out after {self.time_limit:g}s")
        return min(timeout, *silences or [idle])

    def _remember(self, entry: Entry) -> None:
        if isinstance(entry, Reply):
            self.replies += 1
            self.calls = {call.id: call for call in entry.calls}
            self.recent.append(set())
        elif isinstance(entry, Result) and (call := self.calls.get(entry.id)):
            self.recent[-1].add((call.name, hash((call.arguments, entry.content))))
        elif isinstance(entry, State):
            for call_id in entry.data.get(BY_HAND, {}).values():
                self.calls.pop(call_id, None)
        elif isinstance(entry, Nudge):
            self.nudges.add(entry.text)
        elif isinstance(entry, PhaseDone):  # the next phase has seen none of this
            self.nudges.clear()
            self.recent.clear()
            self.recent.append(set())

    @property
    def _repeats(self) -> tuple[str, int]:
        """The name and count of the least repeated of the latest calls, so that anything new counts as advancing."""
        counts = Counter(call for calls in self.recent for call in calls)
        return min(((call[0], counts[call]) for call in self.recent[-1]), key=lambda pair: pair[1], default=("", 0))

    @property
    def _advancing(self) -> bool:
        return self._repeats[1] <= 1

    def _once(self, nudge: str) -> str:
        if nudge in self.nudges:
            return ""
        self.nudges.add(nudge)
        return nudge
