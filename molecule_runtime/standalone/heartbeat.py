"""Sends the heartbeats that tell the platform how the agent is, and what it can do."""

import threading
import time
from collections import deque
from typing import Any

from molecule_runtime.kernel.ending import Ending
from molecule_runtime.runner import health
from molecule_runtime.standalone.configuration import Configuration

EVERY_S = 30


class Heartbeat:
    def __init__(self, configuration: Configuration) -> None:
        self.configuration, self.platform = configuration, configuration.platform
        self.tasks: dict[object, str] = {}  # a preview of each that is running
        self.wedge = self.last_error = ""
        self.backoff_until = 0.0
        self.due = threading.Event()
        self._reasons: deque[str] = deque(maxlen=health.REMEMBERED)
        self._began = time.monotonic()
        self._stopped = False
        self._sending = threading.Lock()

    def record(self, ending: Ending) -> None:
        """Count a turn's ending towards the error rate, and set or clear the wedge."""
        self._reasons.appendleft(ending.reason)
        if ending.reason in health.FAILURES:
            self.last_error = ending.detail
        if ending.wedge:
            self.wedge, self.backoff_until = ending.wedge, time.monotonic() + health.backoff(list(self._reasons))
        elif ending.reason in health.SUCCESSES:
            self.wedge = ""

    def report_wedge(self, reason: str) -> None:
        self.wedge = reason
        self.due.set()

    def beat_when_due(self) -> None:
        self.due.wait(EVERY_S)
        self.due.clear()
        self.beat()

    def beat(self) -> None:
        with self._sending:
            if not self._stopped:
                self.platform.post("/registry/heartbeat", self._state())

    def stop(self) -> None:
        """Send no more beats, and let one under way finish: a late one would bring the workspace online again."""
        self._stopped = True
        if self._sending.acquire(timeout=2):
            self._sending.release()

    def _state(self) -> dict[str, Any]:
        tasks, rate = list(self.tasks.values()), health.error_rate(list(self._reasons))
        profile = self.configuration.profile
        return {
            "workspace_id": self.platform.workspace_id,
            "active_tasks": len(tasks),
            "current_task": tasks[0] if tasks else "",
            "uptime_seconds": time.monotonic() - self._began,
            "error_rate": rate,
            "sample_error": self.wedge or (self.last_error if rate else ""),
            "runtime_state": "wedged" if self.wedge else "",
            "runtime_metadata": {
                "capabilities": {"heartbeat": True, "session": profile.resumes, "dry_run": True},
                "idle_timeout_seconds": profile.idle_timeout,
            },
        }
