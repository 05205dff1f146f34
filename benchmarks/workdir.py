"""A workdir of 10,000 files and 200 MB: a step that changes one of them, and a restore into a new runner.

Targets: the step adds at most 100 ms and about that file's size; the restore takes at most 10 s.
"""

import statistics
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from django.db.models import Sum

from benchmarks.base import STACK, report
from benchmarks.base.running import UNFINISHED, platform
from benchmarks.course import Observer
from delegations import ledger
from delegations.models import Delegation, Pack
from molecule_runtime.scripted import Asked, Say, ScriptedModel, call
from workspaces.models import Workspace
from workspaces.setup import lifecycle

FILES, FILE_BYTES, STEPS = 10_000, 20_000, 20
TOOLS = f'''
import os, pathlib
from molecule_runtime import tool

@tool
def fill() -> None:
    """Write all the files."""
    for n in range({FILES}):
        pathlib.Path(str(n % 100)).mkdir(exist_ok=True)
        pathlib.Path(str(n % 100), str(n)).write_bytes(os.urandom({FILE_BYTES}))

@tool
def change() -> str:
    """Write one of them anew."""
    pathlib.Path("7/7").write_bytes(os.urandom({FILE_BYTES}))
    return nothing()

@tool
def nothing() -> str:
    """Touch no file."""
    return os.urandom(4).hex()  # or the critic would see a loop

@tool
def count() -> int:
    """Add up their sizes."""
    return sum(file.stat().st_size for file in pathlib.Path().glob("*/*"))
'''


def script(asked: Asked) -> Say:
    """Call the tools that the task names, one to a step."""
    names = asked.task.split()[asked.step :]
    return Say(calls=[call(names[0])]) if names else Say(asked.results[-1])


def run(agent: Workspace, task: str, **options: Any) -> tuple[Delegation, float]:
    began = time.perf_counter()
    job, _ = ledger.submit(agent.id, task, **options)
    Observer(STACK.postgres.url, UNFINISHED).wait(every=0.005)
    seconds = time.perf_counter() - began
    job.refresh_from_db()
    assert job.status == "completed", job.error
    return job, seconds


def step_ms(job: Delegation) -> float:
    """The median time from the record of a call's start to the next reply, which is after its files are stored."""
    started, replies = (job.entries.filter(kind=kind).order_by("position") for kind in ("started", "reply"))
    pairs = zip(started, replies[1:], strict=True)
    return statistics.median((reply.created_at - start.created_at).total_seconds() * 1000 for start, reply in pairs)


def stored_bytes() -> int:
    return int(Pack.objects.aggregate(size=Sum("size"))["size"])


def main() -> None:
    with (
        STACK.running(),
        platform(),
        ScriptedModel(script, record=False) as model,
        TemporaryDirectory() as folder,
    ):
        (scripts := Path(folder, "skills/files/scripts")).mkdir(parents=True)
        (scripts / "tools.py").write_text(TOOLS)
        (scripts.parent / "SKILL.md").write_text("Work on the files.")
        agent = lifecycle.create(name="files", model="openai:scripted", secrets=model.env, config_path=folder)
        run(agent, "nothing")
        idle, _ = run(agent, "nothing " * STEPS)
        _, first_store_s = run(agent, "fill", context_id="large")
        before = stored_bytes()
        busy, _ = run(agent, "change " * STEPS, context_id="large")
        added_ms, added_bytes = step_ms(busy) - step_ms(idle), (stored_bytes() - before) / STEPS
        lifecycle.restart(agent.id)
        counted, restore_s = run(agent, "count", context_id="large")
        assert int(counted.result) == FILES * FILE_BYTES

    figures = {
        "files": FILES,
        "first_store_s": round(first_store_s, 1),
        "step_adds_ms": round(added_ms, 1),
        "step_adds_bytes": round(added_bytes),
        "turn_with_cold_restore_s": round(restore_s, 1),
    }
    report("workdir", figures, met=added_ms <= 100 and added_bytes <= 1.1 * FILE_BYTES and restore_s <= 10)


if __name__ == "__main__":
    main()
