"""Stands in for the platform: runs an agent's turns in processes of their own, and keeps what they store."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import psutil

from molecule_runtime.kernel import Ending, Reason, Request
from molecule_runtime.kernel.transcript import Entry, Head, Input, Result, exchange, parse_entry
from molecule_runtime.scripted import ScriptedModel
from molecule_runtime.spec import AgentSpec, Skill

T = TypeVar("T")
PATIENCE_S = 120
INSTRUCTIONS = "Keep every note short."


def wait_until(condition: Callable[[], T], timeout: float = PATIENCE_S) -> T:
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"Still {value!r} after {timeout:g} s.")
        time.sleep(0.02)
    return value


class Bench:
    """The agent has a skill with the tools `note(text)` and `leak()`, and the platform's `delegate_task`."""

    def __init__(self, spec: AgentSpec, model: ScriptedModel, folder: Path) -> None:
        skill = Skill(id="notes", name="notes", instructions=INSTRUCTIONS)
        self.spec = spec.model_copy(update={"skills": [*spec.skills, skill]})
        self.model, self.folder = model, folder
        self.secrets = dict(model.env)
        self.jobs: list[Job] = []

    def start(self, task: str, after: "Job | None" = None) -> "Job":
        """Start the first turn of a piece of work, which may follow another in one conversation."""
        request = Request(task=task, history=after.conversation if after else [])
        request.context_id = after.request.context_id if after else request.id
        self.jobs.append(job := Job(self, request))
        return job.resume()

    @property
    def effects(self) -> list[str]:
        """The text of every `note` call that has begun."""
        path = self.folder / "effects"
        return path.read_text().splitlines() if path.exists() else []

    def hold(self, text: str) -> None:
        """Make `note(text)` block, after its effect, until `release`."""
        (self.folder / f"hold-{text}").touch()

    def release(self, text: str) -> None:
        (self.folder / f"hold-{text}").unlink()

    def answer(self, text: str) -> None:
        """Give the child's answer, until which `delegate_task` is pending."""
        (self.folder / "answer").write_text(text)

    def close(self) -> None:
        for job in self.jobs:
            job.kill()


class Job:
    """One piece of work, and what its turns have stored."""

    def __init__(self, bench: Bench, request: Request) -> None:
        self.bench, self.request = bench, request
        self.entries: list[Entry] = []
        self.head = Head()
        self.ending: Ending | None = None

    def resume(self) -> "Job":
        """Start a turn in a fresh process with a fresh HOME."""
        self.ending = None
        bench, (reading, writing) = self.bench, os.pipe()
        home = tempfile.mkdtemp(dir=bench.folder)
        self.process = subprocess.Popen(
            [sys.executable, "-m", "molecule_runtime.conformance.child"],
            env={"PATH": os.environ["PATH"], "LANG": "C.UTF-8", "HOME": home, **bench.secrets},
            cwd=home,
            stdin=subprocess.PIPE,
            pass_fds=[writing],
            start_new_session=True,
        )
        os.close(writing)
        order = {"spec": bench.spec.model_dump(), "secrets": list(bench.secrets.values()), "fd": writing}
        order |= {"request": self.request.model_dump(), "folder": str(bench.folder), "head": self.head.model_dump()}
        self._send(json.dumps(order | {"entries": [entry.model_dump() for entry in self.entries]}))
        self._reader = threading.Thread(target=self._read, args=[reading], daemon=True)
        self._reader.start()
        return self

    def stop(self, reason: Reason) -> None:
        self._send(reason)

    def wait(self) -> Ending:
        self._reader.join(PATIENCE_S)
        assert self.ending, "The turn did not end."
        return self.ending

    def until(self, condition: Callable[[], object]) -> None:
        """Wait for something that must happen while the turn runs."""
        wait_until(lambda: condition() or not self._reader.is_alive())
        assert condition(), f"The turn ended first: {self.ending!r}"

    def processes(self) -> list[psutil.Process]:
        process = psutil.Process(self.process.pid)
        return [process, *process.children(recursive=True)]

    def kill(self) -> None:
        """kill -9."""
        if self.process.poll() is None:
            for process in self.processes():
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self.process.wait()
        self._reader.join(PATIENCE_S)

    @property
    def results(self) -> list[Result]:
        return [entry for entry in self.entries if isinstance(entry, Result)]

    @property
    def stored(self) -> str:
        return "\n".join(part.model_dump_json() for part in (self.head, *self.entries))

    @property
    def conversation(self) -> list[Entry]:
        answer = self.ending.result if self.ending else ""
        return [*self.request.history, *exchange(Input(text=self.request.task), self.entries, answer)]

    def _send(self, line: str) -> None:
        assert self.process.stdin
        self.process.stdin.write(f"{line}\n".encode())
        self.process.stdin.flush()

    def _read(self, fd: int) -> None:
        with os.fdopen(fd) as pipe:
            for message in map(json.loads, pipe):
                if "ending" in message:
                    self.ending = Ending(**message["ending"])
                    return
                self.entries.append(parse_entry(message["entry"]))
                self.head = Head(**message["head"])
