"""Stands in for the platform: runs an agent's turns in real runners, and keeps what they store."""

import functools
import operator
import os
import signal
import textwrap
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import psutil

from molecule_runtime.kernel import Ending, Reason, Request, Stop
from molecule_runtime.kernel.rewinding import rewind
from molecule_runtime.kernel.tool import Pending
from molecule_runtime.kernel.transcript import Entry, Head, Input, Result, exchange, parse_entry
from molecule_runtime.runner.remote import Assignment, OfferedTool, RemoteOffer
from molecule_runtime.runner.supervision.handles import Profile
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.runner.supervision.supervisor import Supervisor
from molecule_runtime.scripted import ScriptedModel
from molecule_runtime.spec import AgentSpec, Script, Skill
from molecule_runtime.workdir.nodes import chunk_id

T = TypeVar("T")
PATIENCE_S = 150
INSTRUCTIONS = "Keep every note short."
TOOLS = '''
import os, pathlib, time
from molecule_runtime import tool

@tool
def note(text: str) -> str:
    """Write a note."""
    folder = pathlib.Path(os.environ["BENCH_FOLDER"])
    with (folder / "effects").open("a") as effects:
        print(text, file=effects)
    while (folder / f"hold-{text}").exists():
        time.sleep(0.02)
    return f"noted {text}"

@tool
def leak() -> str:
    """Show the key."""
    return os.environ["OPENAI_API_KEY"]
'''
DELEGATE = OfferedTool(
    name="delegate_task",
    description="Give a task to another workspace, and wait for its answer.",
    parameters={
        "type": "object",
        "properties": {"workspace": {"type": "string"}, "task": {"type": "string"}},
        "required": ["workspace", "task"],
    },
    idempotent=True,
)


def wait_until(condition: Callable[[], T], timeout: float = PATIENCE_S) -> T:
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"Still {value!r} after {timeout:g} s.")
        time.sleep(0.02)
    return value


class Bench:
    """An agent under test. It has the tools `note(text)` and `leak()`, and the platform's `delegate_task`."""

    def __init__(self, spec: AgentSpec, model: ScriptedModel, pool: Pool, folder: Path) -> None:
        skill = Skill(id="notes", name="notes", instructions=INSTRUCTIONS, scripts=[Script(path="n.py", source=TOOLS)])
        self.spec = spec.model_copy(update={"skills": [*spec.skills, skill]})
        self.model, self.pool, self.folder = model, pool, folder
        self.secrets = model.env | {"BENCH_FOLDER": str(folder)}
        self.one_runner = False  # whether turns share a process; else each has a fresh one, with a fresh HOME
        self.child_answer: str | None = None
        self.delegated: set[str] = set()  # the idempotency keys that `delegate_task` was called with
        self.denial: str | None = None  # of a call that needs approval: None while it waits, "" to approve it
        self.jobs: list[Job] = []
        self.chunks: dict[str, bytes] = {}  # of all workdirs

    def start(self, task: str, after: "Job | None" = None) -> "Job":
        """Start the first turn of a piece of work, which may follow another in one conversation."""
        request = Request(task=task, history=after.conversation if after else [])
        request.context_id = after.request.context_id if after else request.id
        self.jobs.append(job := Job(self, request))
        job.first_files = after.files if after else {}
        return job.resume()

    def deploy(self, tools: str) -> None:
        """Give later turns these tools, as source, beside `note` and `leak`."""
        self.spec.skills[-1].scripts = [Script(path="n.py", source=TOOLS + textwrap.dedent(tools))]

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
        self.child_answer = text

    def close(self) -> None:
        for job in self.jobs:
            job.close()
        self.pool.reap(dict.fromkeys(self.pool.keys))


class Job:
    """One piece of work, and what its turns have stored. To a supervisor it is the `Host`."""

    def __init__(self, bench: Bench, request: Request) -> None:
        self.bench, self.request = bench, request
        self.entries: list[Entry] = []
        self.head = Head()
        self.output = ""
        self.ending: Ending | None = None
        self.first_files: dict[str, Any] = {}
        self.changes: dict[int, dict[str, Any]] = {}  # of its workdir, by the places of their entries
        self.reviewed: dict[str, Any] = {}  # by key: the calls that approval was asked for

    def retry(self, from_step: int | None = None, note: str = "") -> "Job":
        """Start the first turn of new work that goes on from this one's steps."""
        rewound, new_id = rewind(self.entries, from_step), str(uuid.uuid4())
        retry = rewound.retry(new_id, self.request.id, self.request.retry, note)
        self.bench.jobs.append(job := Job(self.bench, self.request.model_copy(update={"id": new_id, "retry": retry})))
        job.entries, job.head, job.reviewed = list(rewound.kept.values()), rewound.head, self.reviewed
        job.first_files = self.first_files
        job.changes = {n: self.changes[place] for n, place in enumerate(rewound.kept) if place in self.changes}
        return job.resume()

    def resume(self) -> "Job":
        self.ending = None
        self._stop: Stop | None = None
        self._turn = threading.Thread(target=self._supervise, daemon=True)
        self._turn.start()
        return self

    def stop(self, reason: Reason) -> None:
        """Ask the turn to stop, and return once it has been told."""
        self._told = threading.Event()
        self._stop = Stop(reason)
        wait_until(lambda: self._told.is_set() or not self._turn.is_alive())

    def wait(self) -> Ending:
        self._turn.join(PATIENCE_S)
        assert self.ending, "The turn did not end."
        return self.ending

    def until(self, condition: Callable[[], object]) -> None:
        """Wait for something that must happen while the turn runs."""
        wait_until(lambda: condition() or not self._turn.is_alive())
        assert condition(), f"The turn ended first: {self.ending!r}"

    def processes(self) -> list[psutil.Process]:
        process = psutil.Process(wait_until(lambda: self.runner.pid))
        return [process, *process.children(recursive=True)]

    def kill(self) -> None:
        """Send SIGKILL to the runner, and to nothing that it started."""
        os.kill(wait_until(lambda: self.runner.pid), signal.SIGKILL)
        assert self.wait().reason is Reason.CRASHED

    def close(self) -> None:
        if self._turn.is_alive():
            self.runner.kill()
            self._turn.join(PATIENCE_S)

    @property
    def results(self) -> list[Result]:
        return [entry for entry in self.entries if isinstance(entry, Result)]

    @property
    def files(self) -> dict[str, Any]:
        """The stored nodes of its workdir, by path."""
        nodes = functools.reduce(operator.or_, self.changes.values(), self.first_files)
        return {path: node for path, node in nodes.items() if node}

    @property
    def stored(self) -> str:
        return "\n".join(part.model_dump_json() for part in (self.head, *self.entries))

    @property
    def conversation(self) -> list[Entry]:
        answer = self.ending.result if self.ending else ""
        return [*self.request.history, *exchange(Input(text=self.request.task), self.entries, answer)]

    def perform(self, op: str, args: dict[str, Any]) -> Any:
        match op:
            case "save":
                if "files" in args:
                    self.changes[len(self.entries)] = args["files"]["nodes"]
                self.entries.append(parse_entry(args["entry"]))
                self.head = Head(**args["head"])
            case "open_workdir":
                return {"nodes": self.files}
            case "missing_chunks":
                return [key for key in args["ids"] if key not in self.bench.chunks]
            case "put_chunks":
                self.bench.chunks |= {chunk_id(content): content for content in args["contents"]}
            case "group_chunks":
                return [args["ids"]]
            case "get_chunks":
                return [memoryview(self.bench.chunks[key]) for key in args["ids"]]
            case "output":
                self.output += args["text"]
            case "offer":
                return RemoteOffer(tools=[DELEGATE]).model_dump()
            case "call_tool":
                self.bench.delegated.add(args["key"])
                return _or_pending(self.bench.child_answer)
            case "reviewed":
                return self.reviewed.get(args["key"])
            case "review":
                self.reviewed.setdefault(args["key"], args["call"])
                return _or_pending(self.bench.denial)
        return None

    def wants_stop(self) -> Stop | None:
        return self._stop

    def before_wait(self) -> None:
        if self._stop and self._supervisor.limits.asked:
            self._told.set()

    def _supervise(self) -> None:
        bench = self.bench
        profile = Profile(str(bench.folder if bench.one_runner else uuid.uuid4()), 0, bench.spec, bench.secrets)
        assignment = Assignment(
            request=self.request, entries=self.entries, head=self.head, reviewed=bool(self.reviewed)
        )
        with bench.pool.runner(profile) as self.runner:
            self._supervisor = Supervisor(self.runner, self)
            self.ending = self._supervisor.run(assignment)


def _or_pending(answer: str | None) -> str:
    if answer is None:
        raise Pending("no answer yet")
    return answer
