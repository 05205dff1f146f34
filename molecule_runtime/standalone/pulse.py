"""The heartbeat: how the agent is, and what it can do."""

import threading
import time
from collections import deque
from typing import Any

from molecule_runtime.adapters import registry
from molecule_runtime.kernel.ending import Ending
from molecule_runtime.runner import health
from molecule_runtime.spec import AgentSpec
from molecule_runtime.standalone.platform import Platform

EVERY_S = 30


def resumes(spec: AgentSpec) -> bool:
    return registry.capabilities(spec).resume == "step"


class Pulse:
    def __init__(self, platform: Platform, spec: AgentSpec) -> None:
        self.platform, self.spec = platform, spec
        self.tasks: dict[object, str] = {}  # a preview of each that is running
        self.wedge = self.last_error = ""
        self.rest_until = 0.0
        self.due = threading.Event()
        self._reasons: deque[str] = deque(maxlen=health.REMEMBERED)
        self._began = time.monotonic()
        self._silenced = False
        self._sending = threading.Lock()

    def judge(self, ending: Ending) -> None:
        self._reasons.appendleft(ending.reason)
        if ending.reason in health.FAILURES:
            self.last_error = ending.detail
        if ending.wedge:
            self.wedge, self.rest_until = ending.wedge, time.monotonic() + health.backoff(list(self._reasons))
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
            if not self._silenced:
                self.platform.post("/registry/heartbeat", self._state())

    def silence(self) -> None:
        """A beat that arrived after the goodbye would bring the workspace online again."""
        self._silenced = True
        if self._sending.acquire(timeout=2):
            self._sending.release()

    def _state(self) -> dict[str, Any]:
        tasks, rate = list(self.tasks.values()), health.error_rate(list(self._reasons))
        idle = self.spec.runtime_config.idle_timeout_seconds or registry.capabilities(self.spec).idle_timeout_seconds
        return {
            "workspace_id": self.platform.workspace_id,
            "active_tasks": len(tasks),
            "current_task": tasks[0] if tasks else "",
            "uptime_seconds": time.monotonic() - self._began,
            "error_rate": rate,
            "sample_error": self.wedge or (self.last_error if rate else ""),
            "runtime_state": "wedged" if self.wedge else "",
            "runtime_metadata": {
                "capabilities": {"heartbeat": True, "session": resumes(self.spec), "dry_run": True},
                "idle_timeout_seconds": idle,
            },
        }
