"""The `run_code` tool. Its limits contain mistakes; what it can reach is up to its runner's isolation."""

import asyncio
import contextlib
import math
import os
import signal
import sys
import tempfile
from pathlib import Path
from typing import Literal

import psutil

from molecule_runtime.kernel.ending import Failure
from molecule_runtime.kernel.tool import Tool, current_call
from molecule_runtime.spec import Sandbox
from molecule_runtime.tools.functions import tool

LARGEST_FILE = 256 << 20
WATCH_EVERY_S = 0.05
_INTERPRETERS = {"python": [sys.executable, "-s", "-u", "-X", "utf8"], "shell": ["/bin/sh"]}


def run_code_tool(limits: Sandbox) -> Tool:
    @tool(timeout=limits.timeout + 10)
    async def run_code(code: str, language: Literal["python", "shell"] = "python") -> str:
        """Run a program in your working folder and return what it prints. Only its files are kept between calls."""
        with tempfile.TemporaryDirectory(prefix="run-code-", ignore_cleanup_errors=True) as folder:
            return await _run(code, language, Path(folder), limits)

    return run_code


def path_with_python() -> str:
    """Return a PATH on which there is a `python`. Skills say to run one, and many machines have only `python3`."""
    return os.pathsep.join(dict.fromkeys([*os.get_exec_path(), str(Path(sys.executable).parent)]))


async def _run(code: str, language: str, folder: Path, limits: Sandbox) -> str:
    (folder / "program").write_text(code, encoding="utf-8")
    # The limit on processor time also ends a program that has lost its runner.
    ulimits = f"ulimit -v {limits.memory_limit >> 10} && ulimit -t {math.ceil(limits.timeout) + 1}"
    ulimits += f" && ulimit -f {LARGEST_FILE >> 9} && ulimit -c 0"
    workdir = current_call().workdir
    env = {"HOME": str(folder), "TMPDIR": str(folder), "LANG": "C.UTF-8", "OMP_NUM_THREADS": "1"}
    env |= {"PYTHONPATH": str(workdir), "PYTHONDONTWRITEBYTECODE": "1"}
    with tempfile.TemporaryFile() as output:  # not a pipe, which a child left behind would hold open
        process = await asyncio.create_subprocess_exec(
            *["/bin/sh", "-c", f'{ulimits} && exec "$@"', "sh", *_INTERPRETERS[language], f"{folder}/program"],
            stdin=asyncio.subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd=workdir,
            env=env | {"PATH": path_with_python()},
            start_new_session=True,  # so that the common `trap "kill 0" EXIT` does not end the runner
        )
        try:
            problem = await _watch(process, output.fileno(), limits)
        finally:
            _kill(process)
            await process.wait()
        printed = os.pread(output.fileno(), limits.output_limit, 0).decode(errors="replace")
    if problem:
        raise Failure(f"{printed}\n[{problem}]".lstrip())
    return printed or "[The program printed nothing.]"


async def _watch(process: asyncio.subprocess.Process, output: int, limits: Sandbox) -> str:
    """Wait for the program within its limits, and say what went wrong, or return ""."""
    loop = asyncio.get_running_loop()
    deadline = loop.time() + limits.timeout
    while True:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(process.wait(), WATCH_EVERY_S)
        if os.fstat(output).st_size > limits.output_limit:
            return f"Stopped: it printed more than {limits.output_limit.human_readable()}."
        if process.returncode is not None:
            return f"It exited with status {process.returncode}." if process.returncode else ""
        if loop.time() > deadline:
            return f"Stopped: it ran for more than {limits.timeout:g}s."


def _kill(process: asyncio.subprocess.Process) -> None:
    with contextlib.suppress(psutil.Error):
        for child in psutil.Process(process.pid).children(recursive=True) if process.returncode is None else ():
            with contextlib.suppress(psutil.Error):
                child.kill()  # it may have left the group
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)  # the group that start_new_session made for it
