"""A new runner of `builtin` starts under each isolation, beside the folders of 20 other workspaces.

Target: `guarded` and `strict` each add at most 10 ms to what `none` takes.
"""

import select
import tempfile
import time
from pathlib import Path

from benchmarks.base import STACK, report, seeding, spread
from molecule_runtime.runner.isolation import host, protected
from molecule_runtime.runner.supervision.handles import Profile
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.spec import AgentSpec, RuntimeConfig
from workspaces.models import Workspace
from workspaces.setup import protection

LEVELS = ("none", "guarded", "strict")
OTHERS, STARTS = 20, 60
TARGET_MS = 10


def start_ms(pool: Pool, level: str, folder: Path) -> float:
    """The time from asking for a runner until it says that it has started."""
    config = RuntimeConfig.model_validate({"isolation": level})
    spec = AgentSpec(model="openai:any", config_path=str(folder), runtime_config=config)
    began = time.perf_counter()
    with pool.runner(Profile(level, 1, spec, {"OPENAI_BASE_URL": "http://127.0.0.1:9/v1"})) as runner:
        while not runner.started:
            assert not runner.has_ended(), runner.kill_and_wait()
            select.select([runner.control.socket], [], [], 0.001)
            runner.read_control()
        took = (time.perf_counter() - began) * 1000
        runner.kill_and_wait()
    return took


def main() -> None:
    with STACK.running(), tempfile.TemporaryDirectory() as agents:
        seeding.workspaces(OTHERS + 1)
        for row in Workspace.objects.values_list("id", flat=True):
            (folder := Path(agents, str(row))).mkdir()
            Workspace.objects.filter(id=row).update(config_path=str(folder))
        protection.protect()
        protected.find_agent_folders_with(protection.agent_folders)
        assert not host.find().not_strict, host.find()
        pool = Pool()
        try:
            rounds = [[start_ms(pool, level, folder) for level in LEVELS] for _ in range(STARTS + 1)][1:]
        finally:
            pool.close()
    starts = {level: spread(timings) for level, timings in zip(LEVELS, zip(*rounds, strict=True), strict=True)}
    added = {level: round(starts[level]["median"] - starts["none"]["median"], 2) for level in LEVELS[1:]}
    report("isolation", {"start_ms": starts, "added_ms": added}, met=max(added.values()) <= TARGET_MS)


if __name__ == "__main__":
    main()
