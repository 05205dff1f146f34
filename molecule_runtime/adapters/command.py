"""Runs any program as an agent: the task on stdin, the answer on stdout."""

import asyncio
import codecs
import os
import re
import shlex
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from molecule_runtime.adapters import program
from molecule_runtime.adapters.base import Adapter, Capabilities
from molecule_runtime.kernel import Failure, Run
from molecule_runtime.kernel.ending import Misdeployed
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.spec import AgentSpec

LONGEST_ANSWER = 4 * 1024 * 1024  # bytes
# By an interpreter's name, the arguments with which it parses a script and runs none of it.
PARSE_ONLY = {
    "python": ["-c", "import sys; compile(open(sys.argv[1], 'rb').read(), sys.argv[1], 'exec')"],
    "sh": ["-n"],
    "bash": ["-n"],
    "node": ["--check"],
}


class CommandAdapter(Adapter):
    capabilities = Capabilities(resume="none", ceiling_seconds=0, history=False)
    unwinds = True

    @classmethod
    def preflight(cls, spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
        """Check that a command is set. Whether its program exists only the worker's machine can tell."""
        try:
            _argv(spec)
        except Failure as failure:
            return [str(failure)]
        return []

    async def load(self) -> None:
        name, *args = _argv(self.spec)
        if not shutil.which(Path(self.spec.config_path, name) if os.sep in name else name):
            raise Misdeployed(f"The program {name} is not on this worker, or is not executable.")
        parse = PARSE_ONLY.get(Path(name).name.rstrip("0123456789."))
        if parse and self.spec.config_path and args and args[0].endswith((".py", ".sh", ".js", ".mjs", ".cjs")):
            async with program.start([name, *parse, args[0]], env=os.environ, cwd=self.spec.config_path) as parser:
                await parser.check()

    async def run(self, run: Run) -> str:
        if done := [entry for entry in run.entries if isinstance(entry, Reply)]:
            return done[-1].text
        argv = _argv(self.spec)
        if run.request.dry_run:
            return f"Would run {shlex.join(argv)}"
        await run.before_step()
        env = os.environ | {"MOLECULE_DELEGATION_ID": run.request.id, "MOLECULE_CONTEXT_ID": run.request.context_id}
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            await _stage_files(run, Path(folder))
            env |= {"MOLECULE_FILES": folder, "MOLECULE_WORKDIR": str(run.workdir)}
            cwd = self.spec.config_path or run.workdir
            async with program.start(argv, env=env, cwd=cwd, on_stderr=run.output) as running:
                running.write(run.task, close=True)
                answer = await _read(running, run)
                await running.check()
        return (await run.reply(Reply(text=answer.rstrip("\r\n")))).text


def _argv(spec: AgentSpec) -> list[str]:
    config = spec.runtime_config
    if not config.command.strip():
        raise Failure("The command runtime needs runtime_config.command: the program to run.")
    with suppress(ValueError):
        if path := shutil.which(Path(spec.config_path, config.command).absolute()):  # it may have spaces in its name
            return [str(path), *config.args]
    try:
        return [*shlex.split(config.command), *config.args]
    except ValueError as error:
        raise Failure(f"runtime_config.command cannot be split into words: {error}.") from None


async def _stage_files(run: Run, folder: Path) -> None:
    for number, file in enumerate(run.request.files, 1):
        name = re.sub(r"[^\w.-]", "_", file.name)[-60:]
        await asyncio.to_thread((folder / f"{number}-{name}").write_bytes, await run.read_file(file.id))


async def _read(running: program.Program, run: Run) -> str:
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    parts, size = [], 0
    while data := await running.stdout.read(64 * 1024):
        if (size := size + len(data)) > LONGEST_ANSWER:
            raise Failure(f"{running.name} wrote more than {LONGEST_ANSWER:,} bytes, the limit of an answer.")
        parts.append(decoder.decode(data))
        run.output(parts[-1])
    return "".join(parts) + decoder.decode(b"", final=True)
