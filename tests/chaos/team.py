"""The agents of a chaos run, and their model. What a task involves follows from the seed and the task's text.

boss ─┬─ lead0 ── clerk0 to clerk3        echo0 to echo7
      └─ lead1 ── clerk4 to clerk7
"""

import uuid
from collections import Counter
from random import Random
from typing import NamedTuple

from molecule_runtime.scripted import Fault, Say, call
from tests.cast import create_workspace

TOOLS = '''
def _work(tool, task, step, seconds):
    run = os.urandom(8).hex()
    about = {"task": task, "step": step, "run": run}
    note(tool, at=time.monotonic(), **about)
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


class Answered(NamedTuple):
    """A model call that was answered whole. Every reply and tool result is unique, so `history` tells runs apart."""

    task: str
    step: int
    history: tuple[str, ...]


class Team:
    def __init__(self, seed, make_agent, model, effects):
        self.seed, self.effects = seed, effects
        self.answered = []
        self.faults = Counter()
        self.fault_rate, self.refusal_rate = FAULT_RATE, REFUSAL_RATE
        self.gate = None
        self._tried = set()
        model.record = False

        def agent(name, parent, slots):
            return make_agent(self.reply, name, parent, tools=TOOLS, runtime_config=LIMITS, max_concurrent_tasks=slots)

        self.boss = agent("boss", None, 2)
        self.leads = [agent(f"lead{n}", self.boss, 2) for n in range(2)]
        self.clerks = [agent(f"clerk{n}", self.leads[n // 4], 1 + n % 4) for n in range(8)]
        self.echoes = [create_workspace(f"echo{n}", max_concurrent_tasks=1 + n % 2) for n in range(8)]
        self.members = {"boss": self.leads, "lead0": self.clerks[:4], "lead1": self.clerks[4:]}

    def jobs(self, size):
        """Pairs of a workspace and a task."""
        dice = Random(f"{self.seed} jobs")
        kinds = dice.choices([self.echoes, self.clerks, self.leads, [self.boss]], [72, 23, 4, 1], k=size)
        return [(dice.choice(kind), f"job-{n}") for n, kind in enumerate(kinds)]

    def reply(self, asked):
        task, step = asked.task, asked.step
        dice = Random(f"{self.seed} {task} {step}")
        fails, refuses = dice.random() < self.fault_rate, dice.random() < self.refusal_rate
        if refuses and step == 1:
            return Fault(400, REFUSAL)
        if fails and (task, step) not in self._tried:
            self._tried.add((task, step))
            name = dice.choice(list(FAULTS))
            self.faults[name] += 1
            return FAULTS[name]

        history = [m.calls[0].id if m.calls else m.text for m in asked.messages if m.role != "user"]
        self.answered.append(Answered(task, step, tuple(history)))
        dice = Random(f"{self.seed} {task} {step} reply")
        calls = [c.model_copy(update={"id": uuid.uuid4().hex}) for c in self._calls(asked, dice)]
        return Say("" if calls else f"done {task}", calls, delay=dice.uniform(0, 0.2), gate=self.gate)

    def _calls(self, asked, dice):
        task, step = asked.task, asked.step
        if members := self.members.get(asked.model):
            chosen = enumerate(dice.sample(members, 0 if step else 2))
            return [call("delegate_task", workspace=member.name, task=f"{task}/{n}") for n, member in chosen]
        if step < 3:
            tool = "charge" if step == 1 else dice.choice(["charge", "look_up"])
            return [call(tool, task=task, step=step, seconds=round(dice.uniform(0, 0.3), 2))]
        return []
