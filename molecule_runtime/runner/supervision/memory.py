"""The thread that enforces `memory_limit`, by measuring. A limit on address space would break Node and Go."""

import itertools
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil
from pydantic import ByteSize

from molecule_runtime.kernel.ending import Reason, Stop
from molecule_runtime.runner import process_tree
from molecule_runtime.runner.supervision.handles import Runner

logger = logging.getLogger(__name__)

EVERY_S = 0.05
SEARCH_EVERY = 4  # passes; looking for new descendants costs more than measuring
COUNTED = ("Pss_Anon:", "Pss_Shmem:", "SwapPss:")


def watch(list_runners: Callable[[], list[Runner]], stopped: threading.Event) -> None:
    trees: dict[int, list[int]] = {}
    for count in itertools.count():
        if stopped.wait(EVERY_S):
            return
        try:
            limited = [r for r in list_runners() if r.profile.spec.runtime_config.memory_limit and r.pid]
            if limited and count % SEARCH_EVERY == 0:
                trees = process_tree.trees([runner.pid for runner in limited])
            for runner in limited:
                _check(runner, trees.get(runner.pid, [runner.pid]))
        except Exception:
            logger.exception("The runners' memory could not be measured.", extra={"event": "runner.unchecked"})


def _check(runner: Runner, pids: list[int]) -> None:
    limit = runner.profile.spec.runtime_config.memory_limit
    if limit and not runner.killed and sum(map(_resident, pids)) > limit and (used := sum(map(_share, pids))) > limit:
        sizes = ByteSize(used).human_readable(), limit.human_readable()
        detail = "it ran out of memory: with all that it started it used {}, and its memory_limit is {}".format(*sizes)
        logger.warning("A runner of %s is killed: %s.", runner.profile.spec.name, detail, extra={"event": "runner.big"})
        runner.too_big = Stop(Reason.KILLED, detail)
        for supervised in runner.supervised.copy():  # so that each knows why
            supervised.enforce()
        runner.kill()


def _resident(pid: int) -> int:
    with suppress(psutil.Error):
        return int(psutil.Process(pid).memory_info().rss)
    return 0


def _share(pid: int) -> int:
    """Measure a process without the files that it maps, and with only its part of what it shares. This is slow."""
    with suppress(OSError):
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        if sizes := [int(line.split()[1]) for line in lines if line.startswith(COUNTED)]:
            return sum(sizes) << 10
    return _resident(pid)
