"""The process that builds one environment.

It reads its `Order` on stdin, and prints its progress. On stderr it says why it failed, or, with the status 0, why no
runner can run on what it has built.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from packaging.requirements import Requirement
from pydantic import BaseModel

from molecule_runtime.config import Files
from molecule_runtime.config.requirements import read_requirements
from molecule_runtime.kernel.ending import Mendable, Unavailable, describe
from molecule_runtime.runner.environments import worker_packages
from molecule_runtime.runner.environments.installing import Installer, check_python, say
from molecule_runtime.runner.environments.pins import Pins, frameworks_in


class Order(BaseModel):
    folder: Path
    digest: str
    secrets: dict[str, str]  # those that the requirements name
    of_runtime: list[str]  # what the runtime needs
    of_models: list[str]  # the SDKs of providers that the worker lacks


def build(order: Order, target: Path) -> str:
    """Build the environment. Returns why no runner can run on it, or "" if one can."""
    (scratch := target / "scratch").mkdir()
    os.environ["HOME"] = os.environ["TMPDIR"] = str(scratch)
    # Read again in here, where a file that names the platform's keys as its requirements does not get them.
    wanted = read_requirements(order.folder, files := Files())
    check_python(wanted.python, strictly=not frameworks_in(order.of_runtime))
    installer = Installer(wanted, order.folder, python := target / "bin/python", scratch, order.secrets)
    if wanted.digest != order.digest or files.changed():
        raise Mendable(wanted.problem or "Its requirements have just changed, or name a file that no agent may read.")
    venv.create(target, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(target)}))
    declared = worker_packages.declare(packages)
    conflict = _install(installer, order, declared)
    for folder in declared:
        if not worker_packages.is_replaced(folder):
            shutil.rmtree(folder)
    worker_packages.link(packages, python.parent)
    if conflict and not (failure := _runner_failure(python)):
        say(f"The agent's versions are used, although its runtime asks for others: {' '.join(conflict.split())}")
    shutil.rmtree(scratch, ignore_errors=True)
    _flush(target)
    return f"{failure}\n{conflict}" if conflict and failure else ""


def _install(installer: Installer, order: Order, declared: list[Path]) -> str:
    """Install the agent's packages, and what must change with them. Returns uv's message if not all can agree."""
    install: Callable[[Iterable[object]], None] = installer.install
    try:
        install(order.of_runtime)
    except Mendable:
        if not order.of_runtime:
            raise
        if frameworks_in(order.of_runtime):
            (pins := Pins(installer)).install_framework(order.of_runtime)
            install = pins.install  # those that it has left are as old, and must not keep a runner from starting
        else:
            install(Requirement(need).name for need in order.of_runtime)  # the agent's own pins win
    else:
        if not (order.of_models or any(map(worker_packages.is_replaced, declared))):
            return ""  # so the index is not asked about all that a runner needs
    try:
        install([*order.of_runtime, *order.of_models, *worker_packages.of_a_runner()])
    except Mendable as conflict:
        return str(conflict)
    return ""


def _runner_failure(python: Path) -> str:
    argv = [str(python), "-P", "-c", "import molecule_runtime.runner.template"]
    tried = subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    return (tried.stderr.strip().rpartition("\n")[2] or "It cannot be imported.") if tried.returncode else ""


def _flush(target: Path) -> None:
    """Put it on the disk, or a power cut could leave empty files in an environment that counts as ready."""

    def flush(path: Path) -> None:
        with suppress(OSError):
            fd = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                os.fsync(fd)
            finally:
                os.close(fd)

    with ThreadPoolExecutor(32) as threads:  # together, they share the file system's commits
        threads.map(flush, target.rglob("*"))


def main(target: str) -> int:
    os.nice(5)  # it must not starve the worker that renews its turn's lease
    try:
        status, message = 0, build(Order.model_validate_json(sys.stdin.read()), Path(target))
    except Exception as error:
        status, message = os.EX_TEMPFAIL if isinstance(error, Unavailable) else 1, describe(error)
    print(message, file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
