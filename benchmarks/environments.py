"""Turns of an agent with a package of its own, beside those of one without, in warm runners and in new ones.

Target: an environment that is built already adds at most 50 ms to a turn that is not its first on that worker.
"""

import itertools
import os
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

from benchmarks.base import report, spread, timed
from molecule_runtime.config import load_spec
from molecule_runtime.kernel.ending import Reason
from molecule_runtime.kernel.request import Request
from molecule_runtime.runner.remote import Assignment
from molecule_runtime.runner.supervision.handles import Profile
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.runner.supervision.supervisor import supervise

TURNS = 100
TARGET_MS = 50


class Host:
    def perform(self, op: str, args: dict[str, Any]) -> None: ...

    def wants_stop(self) -> None: ...

    def before_wait(self) -> None: ...


def add_package(folder: Path) -> None:
    with zipfile.ZipFile(folder / "own-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("own.py", "")
        wheel.writestr("own-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: own\nVersion: 1\n")
        wheel.writestr("own-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr("own-1.dist-info/RECORD", "")
    (folder / "requirements.txt").write_text("./own-1-py3-none-any.whl")


def measure(pool: Pool, folder: Path) -> dict[str, dict[str, float]]:
    spec, revisions = load_spec(folder, {"runtime": "echo"}).spec, itertools.count(2)

    def turn(revision: int = 1) -> None:
        profile = Profile(spec.requirements or "plain", revision, spec, {})
        ending = supervise(pool, profile, Assignment(request=Request(task="Hello.")), Host())
        assert ending.reason is Reason.OK, ending.detail
        pool.reap({profile.key: 1})

    return {
        "first_turn_ms": spread(timed(turn, 1)),
        "warm_runner_ms": spread(timed(turn, TURNS)),
        "new_runner_ms": spread(timed(lambda: turn(next(revisions)), TURNS)),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary, closing(Pool()) as pool:
        os.environ["MOLECULE_CACHE_DIR"] = f"{temporary}/cache"
        (folder := Path(temporary, "agent")).mkdir()
        without = measure(pool, folder)
        add_package(folder)
        own = measure(pool, folder)
        assert list(Path(temporary).glob("cache/environments/*/ready.json")), "no environment was built"
    added = {kind: round(own[kind]["median"] - without[kind]["median"], 2) for kind in own}
    figures = {"turns": TURNS, "without": without, "with_environment": own, "added": added}
    report("environments", figures, met=max(added["warm_runner_ms"], added["new_runner_ms"]) <= TARGET_MS)


if __name__ == "__main__":
    main()
