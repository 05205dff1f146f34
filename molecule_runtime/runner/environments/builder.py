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
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from pydantic import BaseModel

from molecule_runtime.config import Files
from molecule_runtime.config.requirements import read_requirements
from molecule_runtime.kernel.ending import Mendable, Unavailable, describe
from molecule_runtime.runner.environments import worker_packages
from molecule_runtime.runner.environments.installing import Installer, say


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
    try:
        installer.install(order.of_runtime)
    except Mendable:
        if not order.of_runtime:
            raise
        if crewai := next((need for need in map(Requirement, order.of_runtime) if need.name == "crewai"), None):
            _install_beside(installer, order, crewai)
        else:
            installer.install(Requirement(need).name for need in order.of_runtime)  # the agent's own pins win
    else:
        if not (order.of_models or any(map(worker_packages.is_replaced, declared))):
            return ""  # so the index is not asked about all that a runner needs
    try:
        installer.install([*order.of_runtime, *order.of_models, *worker_packages.of_a_runner()])
    except Mendable as conflict:
        return str(conflict)
    return ""


def _install_beside(installer: Installer, order: Order, crewai: Requirement) -> None:
    """Install the CrewAI that its driver can drive, and keep what can be kept of the agent's own versions.

    Every generated project pins the version of its day. And each crewai-tools pins one CrewAI, though an index may
    not have the two at the same version.
    """
    needs = [Requirement(need).name for need in order.of_runtime]
    with suppress(Mendable):
        installer.install([crewai, *needs])
        return
    extras = {extra for need in installer.named if canonicalize_name(need.name) == "crewai" for extra in need.extras}
    extras.add("chromadb")  # which CrewAI used to bring, and which an older crewai-tools imports
    installer.overrides = [f"crewai[{','.join(sorted(extras - {'tools'}))}]{crewai.specifier}"]
    installer.constraints = [f"crewai-tools{limit}" for limit in crewai.specifier if limit.operator == "<"]
    installer.lines = [*installer.lines, *["crewai-tools"] * ("tools" in extras)]
    installer.unpin(lambda name: name.startswith("crewai"))
    try:
        installer.install(needs)
        say(f"{crewai} is used, and no lock, since the project's own version cannot be installed or driven")
    except Mendable:
        installer.unpin(lambda name: True)
        installer.install(needs)
        say(f"{crewai} is used, and none of the project's own versions, since they do not fit it")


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
