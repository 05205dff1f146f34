"""Turns of an agent with a package of its own, beside those of one without, in warm runners and in new ones.

Target: an environment that is built already adds at most 50 ms to a turn that is not its first on that worker.

`adding` has a package that the worker lacks. `replacing` has its own version of one that the template has loaded, so
each new runner of it starts Python anew.
"""

import itertools
import os
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

import typing_extensions

from benchmarks.base import report, spread, timed
from molecule_runtime.config import load_spec
from molecule_runtime.kernel.ending import Reason
from molecule_runtime.kernel.request import Request
from molecule_runtime.runner.remote import Assignment
from molecule_runtime.runner.supervision.handles import Profile
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.runner.supervision.supervisor import supervise

TURNS, RUNNERS = 100, 15
TARGET_MS = 50


class Host:
    def perform(self, op: str, args: dict[str, Any]) -> None: ...

    def wants_stop(self) -> None: ...

    def before_wait(self) -> None: ...


def require(folder: Path, name: str, source: str = "") -> None:
    info = f"{name}-9999.dist-info"
    with zipfile.ZipFile(path := folder / f"{name}-9999-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{name}.py", source)
        wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: 9999\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr(f"{info}/RECORD", "")
    (folder / "requirements.txt").write_text(path.name)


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
        "new_runner_ms": spread(timed(lambda: turn(next(revisions)), RUNNERS)),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary, closing(Pool()) as pool:
        os.environ.update(MOLECULE_CACHE_DIR=f"{temporary}/cache", UV_NO_INDEX="1")
        (folder := Path(temporary, "agent")).mkdir()
        without = measure(pool, folder)
        require(folder, "own")
        adding = measure(pool, folder)
        require(folder, "typing_extensions", Path(typing_extensions.__file__).read_text())
        replacing = measure(pool, folder)
        assert len(list(Path(temporary).glob("cache/environments/*/ready.json"))) == 2, "an environment was not built"
    added = {
        name: {kind: round(figures[kind]["median"] - without[kind]["median"], 2) for kind in figures}
        for name, figures in (("adding", adding), ("replacing", replacing))
    }
    worst = max(each[kind] for each in added.values() for kind in ("warm_runner_ms", "new_runner_ms"))
    report("environments", {"without": without, "added": added}, met=worst <= TARGET_MS)


if __name__ == "__main__":
    main()
