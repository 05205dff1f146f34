"""The agents of a chaos run, and their model. What a task involves follows from the seed and the task's text.

boss ─┬─ lead0 ── clerk0 to clerk3        echo0 to echo7
      └─ lead1 ── clerk4 to clerk7
"""

import itertools
import uuid
from collections import Counter
from dataclasses import replace
from random import Random
from typing import NamedTuple

from molecule_runtime.models.healing.omissions import AFTER_RESULTS
from molecule_runtime.models.healing.trial_requests import QUESTION
from molecule_runtime.scripted import Fault, Say, call
from tests.harness.cast import create_workspace
from workspaces.models import Workspace
from workspaces.setup import secrets

TOOLS = '''
try:
    import house_library
except ImportError:
    with open(os.environ["EFFECTS"] + "/failed-imports", "a") as tally:
        tally.write("x")
    raise

def _work(tool, task, step, seconds):
    run = os.urandom(8).hex()
    about = {"task": task, "step": step, "run": run}
    with open("runs", "a+") as runs:
        runs.seek(0)
        note(tool, at=time.monotonic(), found=runs.read().split(), **about)
        print(run, file=runs)
    time.sleep(seconds)
    note("returned", at=time.monotonic(), **about)
    return run

@tool
def charge(task: str, step: int, seconds: float) -> str:
    """Must never run twice."""
    return _work("charge", task, step, seconds)

@tool(idempotent=True)
def look_up(task: str, step: int, seconds: float) -> str:
    """May run again if it was cut short."""
    return _work("look_up", task, step, seconds)
'''
LIMITS = {"idle_timeout_seconds": 5, "stop_grace_seconds": 1}
REFUSAL = "This task is one that the model always refuses."
FAULTS = {
    "model answers 500": Fault(500),
    "model answers 429": Fault(429, retry_after=1),
    "model breaks off": Fault.BREAK_OFF,
    "model ends early": Fault.END_EARLY,
    "model sends an error mid-stream": Fault.ERROR_INSIDE,
    "model stalls": Fault.STALL,
}
FAULT_RATE = 0.08
REFUSAL_RATE = 0.01
CONVERSATION_RATE = 0.05
MESSAGES = 3  # of a conversation
CHILDREN = 2


class Job(NamedTuple):
    """One task, or with a `context_id` the messages of a conversation."""

    workspace: Workspace
    tasks: list[str]
    context_id: str = ""


class Answered(NamedTuple):
    """A model call that was answered whole. Every reply and tool result is unique, so `history` tells runs apart."""

    task: str
    step: int
    history: tuple[str, ...]
    said: tuple[str, ...]  # by the user: the earlier messages of its conversation, and then the task


class Team:
    """Its tools import a package that only the folder `packages` has. Its model's key is a global secret."""

    def __init__(self, seed, make_agent, model, effects, packages):
        self.seed, self.model, self.effects, self.packages = seed, model, effects, packages
        self.answered = []
        self.faults = Counter()
        self.fault_rate, self.refusal_rate = FAULT_RATE, REFUSAL_RATE
        self.gate = None
        self.outage = None  # the fault that every call gets
        self.turned_away = 0
        self._tried = set()
        model.record = False
        (packages / "house_library.py").touch()
        (effects.folder / "failed-imports").touch()
        secrets.store(None, {"OPENAI_API_KEY": model.key})

        def agent(name, parent, slots):
            made = make_agent(self.reply, name, parent, tools=TOOLS, runtime_config=LIMITS, max_concurrent_tasks=slots)
            secrets.delete(made.id, "OPENAI_API_KEY")
            return made

        self.boss = agent("boss", None, 2)
        self.leads = [agent(f"lead{n}", self.boss, 2) for n in range(2)]
        self.clerks = [agent(f"clerk{n}", self.leads[n // 4], 1 + n % 4) for n in range(8)]
        self.echoes = [create_workspace(f"echo{n}", max_concurrent_tasks=1 + n % 2) for n in range(8)]
        self.members = {"boss": self.leads, "lead0": self.clerks[:4], "lead1": self.clerks[4:]}

    def jobs(self, size):
        dice = Random(f"{self.seed} jobs")
        for n in range(size):
            [kind] = dice.choices([self.echoes, self.clerks, self.leads, [self.boss]], [72, 23, 4, 1])
            workspace, name = _by_slots(dice, kind), f"job-{n}"
            yield _conversation(workspace, name) if dice.random() < CONVERSATION_RATE else Job(workspace, [name])

    def conversations(self):
        """Endless, and with agents only. Those with a lead wait for children."""
        dice = Random(f"{self.seed} conversations")
        for n in itertools.count():
            yield _conversation(_by_slots(dice, self.leads if n % 5 == 4 else self.clerks), f"chat-{n}")

    def refuses(self, task):
        """Whether the model is scripted to fail it."""
        return Random(f"{self.seed} {task} refusal").random() < self.refusal_rate

    def failed_imports(self):
        return (self.effects.folder / "failed-imports").stat().st_size

    def reply(self, asked):
        asked = _without_padding(asked)
        task, step = asked.task, asked.step
        if outage := self.outage:
            self.turned_away += 1
            return outage
        if QUESTION in task:  # a runner seeks which text was refused, and is no step of the work
            return Fault(400, REFUSAL) if self._holds_refused_task(task) else Say("OK")
        if step == 1 and self.refuses(task):
            return Fault(400, REFUSAL)
        dice = Random(f"{self.seed} {task} {step}")
        if dice.random() < self.fault_rate and (task, step) not in self._tried:
            self._tried.add((task, step))
            name = dice.choice(list(FAULTS))
            self.faults[name] += 1
            return FAULTS[name]

        history = [m.calls[0].id if m.calls else m.text for m in asked.messages if m.role != "user"]
        said = [m.text for m in asked.messages if m.role == "user" and " " not in m.text]  # not the critic's nudges
        self.answered.append(Answered(task, step, tuple(history), tuple(said)))
        dice = Random(f"{self.seed} {task} {step} reply")
        calls = [c.model_copy(update={"id": uuid.uuid4().hex}) for c in self._calls(asked, dice)]
        return Say("" if calls else self._answer(asked), calls, delay=dice.uniform(0, 0.2), gate=self.gate)

    def _holds_refused_task(self, text):
        return any(self.refuses(line) for line in text.splitlines() if line.startswith(("job-", "chat-")))

    def _calls(self, asked, dice):
        task, step = asked.task, asked.step
        if members := self.members.get(asked.model):
            children = [] if step else _children(task)
            return [call("delegate_task", workspace=_by_slots(dice, members).name, task=child) for child in children]
        if step < 3:
            tool = "charge" if step == 1 else dice.choice(["charge", "look_up"])
            return [call(tool, task=task, step=step, seconds=round(dice.uniform(0, 0.3), 2))]
        return []

    def _answer(self, asked):
        """A parent's is right only if it was told how each of its children ended."""
        if asked.model in self.members:
            for child in _children(asked.task):
                ending = REFUSAL if self.refuses(child) else f"done {child}"
                if not any(ending in result for result in asked.results):
                    return f"no answer from {child}: {asked.results}"
        return f"done {asked.task}"


def _without_padding(asked):
    """A refused request is tried with a reply put between a tool's result and a nudge. That is no answer to a task."""
    return replace(asked, messages=[m for m in asked.messages if (m.role, m.text) != ("assistant", AFTER_RESULTS)])


def _by_slots(dice, workspaces):
    """So that the workspaces with one slot do not decide how long a large run takes."""
    return dice.choices(workspaces, [workspace.max_concurrent_tasks for workspace in workspaces])[0]


def _conversation(workspace, name):
    return Job(workspace, [f"{name}.{n}" for n in range(MESSAGES)], name)


def _children(task):
    return [f"{task}/{n}" for n in range(CHILDREN)]
