"""Scripted agents on the real platform, and ways to follow their work.

workspace = make_agent([uses("act", "a"), "done"])
assert settled(submit(workspace)).result == "done"
assert effects.names == ["a"]
"""

import itertools
import json
import textwrap

import pytest

from delegations import ledger
from molecule_runtime.scripted import Say, ScriptedModel, call
from tests.harness import wait_until
from tests.harness.cast import create_workspace

TOOLS = '''
import json, os, signal, subprocess, sys, time
from molecule_runtime import current_call, tool

def note(name, **more):
    line = {"name": name, "pid": os.getpid(), "key": current_call().idempotency_key, **more}
    with open(os.environ["EFFECTS"] + "/log", "a") as log:
        log.write(json.dumps(line) + "\\n")

def _hold(name):
    note(name)
    while not os.path.exists(os.environ["EFFECTS"] + "/" + name):
        time.sleep(0.02)
    return f"held {name}"

@tool
def act(name: str) -> str:
    """Has an effect."""
    note(name)
    return f"did {name}"

@tool
def hold(name: str) -> str:
    """Has an effect, then blocks until the test releases it."""
    return _hold(name)

@tool(idempotent=True)
def hold_again(name: str) -> str:
    """The same, but may be run again."""
    return _hold(name)

@tool(idempotent=True)
async def spin(name: str) -> str:
    """Blocks the event loop for good and ignores SIGTERM, as do its child and grandchild."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # One write each: an unbuffered print makes two, and those of the two processes could interleave.
    stubborn = r"import os, time; os.fork() or os.setsid(); os.write(1, b'%d\\n' % os.getpid()); time.sleep(120)"
    child = subprocess.Popen([sys.executable, "-Sc", stubborn], stdout=subprocess.PIPE)
    note(name, descendants=[int(child.stdout.readline()), int(child.stdout.readline())])
    while True:
        time.sleep(0.05)
'''


class Effects:
    """What the tools above have done, as logged outside the platform."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "log").touch()

    @property
    def all(self):
        return [json.loads(line) for line in (self.folder / "log").read_text().split("\n")[:-1]]

    @property
    def names(self):
        return [effect["name"] for effect in self.all]

    def wait_for(self, name, count=1):
        """The `count`th effect of that name, once it has happened. A worker may have to start first."""
        return wait_until(lambda: [e for e in self.all if e["name"] == name][count - 1 :], timeout=60)[0]

    def release(self, name):
        (self.folder / name).touch()


@pytest.fixture
def effects(tmp_path_factory):
    return Effects(tmp_path_factory.mktemp("effects"))


@pytest.fixture
def model():
    with ScriptedModel() as model:
        yield model
    assert not model.refusals


@pytest.fixture
def make_agent(db, model, effects, tmp_path_factory):
    """A `builtin` workspace that follows `script`, with the tools above and `tools`. Its model is named as it is."""
    numbers = itertools.count(1)

    def make_agent(script, name="", parent=None, *, tools="", config="", protocol="openai", **fields):
        name = name or f"agent{next(numbers)}"
        model.scripts[name] = script
        folder = tmp_path_factory.mktemp("agent")
        (folder / "skills/work/scripts").mkdir(parents=True)
        (folder / "skills/work/SKILL.md").write_text("---\nname: work\ndescription: Does the work.\n---\nWork.")
        (folder / "skills/work/scripts/tools.py").write_text(TOOLS + textwrap.dedent(tools))
        (folder / "config.yaml").write_text(f"runtime: builtin\nskills: [work]\n{textwrap.dedent(config)}")
        fields["secrets"] = {**model.env, "EFFECTS": str(effects.folder), **fields.get("secrets", {})}
        return create_workspace(name, parent, config_path=str(folder), model=f"{protocol}:{name}", **fields)

    return make_agent


def uses(tool, name):
    """A reply that calls one of the tools above."""
    return Say(calls=[call(tool, name=name)], tokens=(10, 2))


def submit(workspace, task="work", **options):
    return ledger.submit(workspace.id, task, **options)[0]


def reaches(row, *statuses, timeout=30):
    """The delegation or workspace, refreshed, once it has one of these statuses."""
    try:
        wait_until(lambda: row.refresh_from_db() or row.status in statuses, timeout)
    except pytest.fail.Exception:
        why = getattr(row, "error", "") or getattr(row, "status_reason", "")
        pytest.fail(f"{row!r} is {row.status}, and not {' or '.join(statuses)}. {why}", pytrace=False)
    return row


def settled(delegation, timeout=30):
    return reaches(delegation, "completed", "failed", "cancelled", "stuck", timeout=timeout)


def endings(delegation):
    """Why each of its turns ended."""
    return list(delegation.turn_set.order_by("number").values_list("reason", flat=True))
