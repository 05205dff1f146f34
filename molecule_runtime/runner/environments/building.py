"""Runs the builder, guarded and with none of the platform's variables, and follows it to its end."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Protocol

from molecule_runtime.kernel.ending import Misdeployed
from molecule_runtime.runner import cache, isolation, process_tree
from molecule_runtime.runner.environments import index, worker_packages
from molecule_runtime.runner.environments.builder import Order
from molecule_runtime.runner.environments.store import Failed, Ready
from molecule_runtime.text import Masker, cut

TICK_S = 0.1
KILL_WAIT_S = 10
LONGEST_MESSAGE = 1600  # an incident keeps 2000 characters
INHERITED = ("PATH", "PYTHONPATH", "LANG", "LC_ALL", "TZ")


class Follower(Protocol):
    """Whoever waits for an environment."""

    def tell(self, news: str) -> None:
        """Show progress."""

    def before_wait(self) -> None:
        """Prepare to wait a moment longer, or raise to give up."""


def time_limit() -> float:
    given = os.environ.get("MOLECULE_BUILD_TIMEOUT_S", "").strip() or "1800"
    with suppress(ValueError):
        if float(given) > 0:
            return float(given)
    raise Misdeployed(f"MOLECULE_BUILD_TIMEOUT_S must be a number above 0, not {given!r}.")


def build(order: Order, venv: Path, follower: Follower) -> Ready | Failed:
    variables, limit = index.variables(), time_limit()
    deadline, mask = time.monotonic() + limit, Masker(order.secrets.values())

    def read(file: IO[bytes]) -> str:
        return cut(index.masked(mask(file.read(1 << 20).decode(errors="replace")), variables), LONGEST_MESSAGE).strip()

    with (
        tempfile.NamedTemporaryFile() as output,
        Path(output.name).open("rb") as progress,  # with a position of its own
        tempfile.TemporaryFile() as errors,
    ):
        process = _start(order, venv, variables, output, errors)
        try:
            while (status := process.poll()) is None and time.monotonic() < deadline:
                follower.before_wait()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(TICK_S)
                if news := read(progress):
                    follower.tell("; ".join(news.splitlines()))
        finally:
            _kill(process)
        errors.seek(0)
        said = read(errors)
    if status is None:
        return Failed(why=f"It took more than {limit:g}s, which is the worker's MOLECULE_BUILD_TIMEOUT_S.")
    if status < 0:
        return Failed(why=f"The build was killed by signal {-status}.", passing=True)
    if status:
        return Failed(why=said or f"The build exited with status {status}.", passing=status == os.EX_TEMPFAIL)
    return Ready(venv=venv.name, conflict=said)


def _start(
    order: Order, venv: Path, variables: dict[str, str], output: IO[bytes], errors: IO[bytes]
) -> subprocess.Popen[bytes]:
    argv = [sys.executable, "-W", "ignore", "-m", Order.__module__, str(venv)]
    readable = [_with_its_version(order.folder), *index.local_paths(variables)]
    process = subprocess.Popen(
        isolation.command(argv, readable=readable, writable=[venv]),
        env={"LANG": "C.UTF-8", **{name: os.environ[name] for name in INHERITED if name in os.environ}, **variables},
        cwd=worker_packages.IMPORT_ROOT,
        stdin=subprocess.PIPE,
        stdout=output,
        stderr=errors,
        bufsize=0,
        start_new_session=True,
    )
    assert process.stdin
    with suppress(BrokenPipeError), process.stdin:  # its status will tell
        process.stdin.write(order.model_dump_json().encode())
    return process


def _kill(process: subprocess.Popen[bytes]) -> None:
    """Kill a build that has not ended. Its guard then kills what has left its group, as it does if the worker dies."""
    if process.returncode is None:
        process_tree.kill_group(process.pid)
        with suppress(subprocess.TimeoutExpired):
            process.wait(KILL_WAIT_S)


def _with_its_version(folder: Path) -> Path:
    """Return the whole version if the folder is part of one, since a team's agents may share files."""
    versions = cache.folder() / "versions"
    return next((path for path in (folder, *folder.parents) if path.parent == versions), folder)
