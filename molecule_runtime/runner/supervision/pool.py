"""A worker's runners: warm ones are reused, idle ones reaped, worn ones replaced."""

import logging
import resource
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from molecule_runtime.agent import uses_files
from molecule_runtime.runner.supervision.handles import Profile, Runner, Template, starting
from molecule_runtime.runner.supervision.monitor import monitor
from molecule_runtime.workdir import cwd

logger = logging.getLogger(__name__)

MOST_TURNS_SHARING = 20
MOST_RESERVED = 8  # idle runners of one workspace that wait for their workdirs' next turns


@dataclass(kw_only=True, eq=False)
class Pool:
    """Hands out runners for turns.

    A turn has a runner to itself, so that its faults cost no other turn anything, until `share_above` runners are busy.
    Beyond that, memory matters more, and turns of one workspace share. A turn prefers the runner that has its files.

    `on_wedge` is given the reason when a runner is wedged, and "" if it clears the flag again. It must not block.
    """

    idle_seconds: float = 300
    max_idle: int = 32
    share_above: int = 32
    max_turns: int = 1000
    max_growth_mb: int = 512
    on_wedge: Callable[[Profile, str], None] = lambda profile, reason: None

    def __post_init__(self) -> None:
        self._templates: dict[str, Template] = {}
        self._runners: defaultdict[str, list[Runner]] = defaultdict(list)
        self._lock = threading.Lock()
        with suppress(ValueError, OSError):  # each runner takes four descriptors
            _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))
        self._closed = threading.Event()
        threading.Thread(target=monitor, args=[self._snapshot, self._closed], name="monitor", daemon=True).start()

    def warm(self, runtime: str) -> Template:
        with self._lock:
            if not (template := self._templates.get(runtime)) or not template.alive:
                template = self._templates[runtime] = Template(runtime, template)
            return template

    @contextmanager
    def runner(self, profile: Profile, *, alone: bool = False, workdir: str = "") -> Iterator[Runner]:
        """Lend a warm or a new runner for one turn. Raises `CannotStart` when the machine has no room for one."""
        alone = alone or bool(profile.spec.runtime_config.memory_limit)  # or it would count the other turns too
        with starting():
            template = self.warm(profile.spec.runtime)
        with self._lock, starting():
            found = self._find(profile, alone, workdir)
            runner = found or Runner(profile, template, self.on_wedge)
            runner.turns += 1
            runner.served += 1
            runner.alone = alone
            if not found:
                self._runners[profile.key].append(runner)
        try:
            if not found:
                runner.start()
            yield runner
        finally:
            with self._lock:
                runner.turns -= 1
                runner.idle_since = time.monotonic()
                if not runner.retired and (why := self._reason_to_recycle(runner)):
                    runner.retired = True
                    extra = {"event": "runner.recycled"}
                    logger.info("A runner of %s is replaced: %s.", profile.spec.name, why, extra=extra)
                if runner.retired and not runner.turns:
                    self._drop(runner)

    @property
    def keys(self) -> list[str]:
        with self._lock:
            return list(self._runners)

    def reap(self, revisions: Mapping[str, int | None] = {}) -> None:
        """End idle runners that are too old, too many, or not of the revision given for their key."""
        with self._lock:
            idle = sorted((r for r in self._all() if not r.turns), key=lambda r: r.idle_since, reverse=True)
            for place, runner in enumerate(idle):
                outdated = revisions.get(runner.profile.key, runner.profile.revision) != runner.profile.revision
                expired = time.monotonic() - runner.idle_since > self.idle_seconds
                if runner.retired or outdated or expired or place >= self.max_idle:
                    self._drop(runner)

    def close(self) -> None:
        self._closed.set()
        with self._lock:
            for runner in self._all():
                self._drop(runner)
            while self._templates:
                self._templates.popitem()[1].close()

    def _find(self, profile: Profile, alone: bool, workdir: str) -> Runner | None:
        fit = [r for r in self._runners[profile.key] if r.profile.loads == profile.loads and self._usable(r)]
        reserved = [r for r in fit if not r.turns and r.reserved and r.workdir != workdir]
        for runner in sorted(reserved, key=lambda r: -r.idle_since)[MOST_RESERVED:]:
            self._drop(runner)
        fit = [r for r in fit if r not in reserved]
        for runner in sorted(fit, key=lambda r: (r.turns, r.workdir != workdir, bool(r.workdir), -r.idle_since)):
            if not runner.turns:
                if not runner.has_ended():
                    return runner
                self._drop(runner)
            elif not (alone or runner.alone) and runner.turns < MOST_TURNS_SHARING:
                return runner if self._must_share(profile) else None
        return None

    def _must_share(self, profile: Profile) -> bool:
        crowded = sum(r.turns > 0 for r in self._all()) >= self.share_above
        return crowded and (cwd.can_be_shared() or not uses_files(profile.spec, profile.secrets))

    def _usable(self, runner: Runner) -> bool:
        return not (runner.retired or runner.wedge or runner.suspended) and runner.served < self.max_turns

    def _reason_to_recycle(self, runner: Runner) -> str:
        """Say why it must take no more turns, or return ""."""
        if (grown := runner.growth / 2**20) > self.max_growth_mb:
            return f"it has grown by {grown:.0f} MB in {runner.served} turns, and the limit is {self.max_growth_mb} MB"
        return f"it has served {runner.served} turns" if runner.served >= self.max_turns else ""

    def _snapshot(self) -> list[Runner]:
        with self._lock:
            return self._all()

    def _all(self) -> list[Runner]:
        return [runner for runners in self._runners.values() for runner in runners]

    def _drop(self, runner: Runner) -> None:
        siblings = self._runners[runner.profile.key]
        siblings.remove(runner)
        if not siblings:
            del self._runners[runner.profile.key]
        runner.close()
