"""The agent and the scripted model that both versions work with. After a change here, make the dump again."""

import shutil
from pathlib import Path

from molecule_runtime.scripted import Gate, Say, ScriptedModel, call

MODELS = {"chat": "openai:old-reasoner", "messages": "anthropic:old-thinker"}
OWN_SEAL, GLOBAL_SEAL = "dummy-workspace-secret", "dummy-global-secret"
TOKENS = (1000, 100)  # of every reply


def thinking(task):
    return f"I am asked: “{task}”.\n\n  That takes a tool. "


class Office:
    """Given "Stamp X" or "Refund X", the model thinks, calls that tool, and reports its result.

    The report on a paper whose name ends in "draft" is held until `gate` is opened.
    """

    def __init__(self, home):
        self.home = home
        self.data = home / "data"
        self.agent = shutil.copytree(Path(__file__).with_name("agent"), home / "agent")
        self.model = ScriptedModel(self._reply, key="dummy-model-key")
        self.forget()

    def forget(self):
        """Starts counting marks, requests and arrivals at the gate afresh."""
        (self.home / "marks").write_text("")
        self.model.requests.clear()
        self.gate = Gate()

    def marks(self, paper):
        """What the tools did to it: a list of [deed, the workspace's secret, the global secret]."""
        return [line.split("|") for line in (self.home / "marks").read_text().splitlines() if paper in line]

    def requests(self, task):
        return [asked for asked in self.model.requests if asked.task == task]

    def _reply(self, asked):
        if asked.step:
            gate = self.gate if asked.task.endswith("draft") else None
            return Say(f"I {asked.results[0]}.", tokens=TOKENS, gate=gate)
        verb, _, paper = asked.task.partition(" ")
        return Say(calls=[call(verb.lower(), paper=paper)], thinking=thinking(asked.task), tokens=TOKENS)
