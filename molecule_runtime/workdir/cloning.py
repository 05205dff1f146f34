"""Starts a workdir from a git repository."""

import asyncio
import os
import re
from collections.abc import Callable
from pathlib import Path

from molecule_runtime.kernel.ending import Mendable, Misdeployed, Unavailable
from molecule_runtime.spec import VARIABLE, WorkdirConfig

CREDENTIALS = re.compile(r"(?<=://)[^/@\s]*@")
PASSING = re.compile(r"(?i)resolve host|connect to|connection (reset|refused)|timed out|early EOF|error: (429|5\d\d)")


async def clone(config: WorkdirConfig, agent_folder: str, folder: Path, progress: Callable[[], None]) -> None:
    """Clone into an empty folder, and check out the `ref`. No password stays in `.git`, which is stored unmasked."""

    async def git(*args: str) -> None:
        if problem := await _run_git(args, folder, progress):
            fault = Unavailable if PASSING.search(problem) else Mendable
            raise fault(CREDENTIALS.sub("", f"workdir.repo: {config.repo} cannot be cloned: {problem}"))

    url = VARIABLE.sub(_secret, config.repo)
    if agent_folder and ":" not in url:
        url = str(Path(agent_folder, url))
    await git("clone", "--progress", "--no-hardlinks", "--", url, ".")
    if config.ref.startswith("-"):
        raise Mendable(f"workdir.ref: {config.ref} is no branch, tag or commit.")
    if config.ref and await _run_git(("checkout", config.ref, "--"), folder, progress):
        await git("fetch", "--progress", "origin", config.ref)  # one that no branch has, such as a pull request's
        await git("checkout", "FETCH_HEAD")
    if url.startswith("http"):
        await git("remote", "set-url", "origin", CREDENTIALS.sub("", url))


def _secret(found: re.Match[str]) -> str:
    if (value := os.environ.get(found[1]) or found[2]) is None:
        raise Mendable(f"The secret {found[1]} is not set, and workdir.repo asks for it.")
    return value


async def _run_git(args: tuple[str, ...], folder: Path, progress: Callable[[], None]) -> str:
    """Return git's complaint, or "" if it succeeded."""
    env = {**os.environ, "GIT_TERMINAL_PROMPT": "0", "LC_ALL": "C"}
    silent, piped = asyncio.subprocess.DEVNULL, asyncio.subprocess.PIPE
    try:
        git = await asyncio.create_subprocess_exec(
            "git", *args, cwd=folder, env=env, stdin=silent, stdout=silent, stderr=piped
        )
    except FileNotFoundError:
        raise Misdeployed("workdir.repo needs git, which is not installed on this machine.") from None
    said = b""
    while git.stderr and (more := await git.stderr.read(4096)):
        said = said[-4096:] + more
        progress()
    if not await git.wait():
        return ""
    lines = said.decode(errors="replace").splitlines()
    complaints = [line for line in lines if line.startswith(("fatal:", "error:", "ssh:"))]
    return " ".join(complaints) or f"git exited with status {git.returncode}."
