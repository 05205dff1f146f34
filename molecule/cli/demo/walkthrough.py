"""Gives the team work, kills a runner in the middle of it, and tells what the platform's own events say."""

import json
import textwrap
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

from molecule.cli.client import Client, Refused
from molecule.cli.demo.crash import kill_runner
from molecule.cli.following import Event, follow
from molecule.cli.terminal import one_line, say
from molecule.stack.startup import Stack
from molecule_runtime.scripted import Gate

REVIEW = "Review the week's orders, and report what needs attention."
REFUND = "Refund what was overpaid on order 1007."
VICTIM, TOOLS_BEFORE_KILL = "Analyst", 2
WIDTH, INDENT = 100, 13


class WaitsForPerson(Exception):
    pass


@dataclass
class Walkthrough:
    stack: Stack
    client: Client
    team: dict[str, str]
    halfway: Gate
    killed_at: float | None = None
    followed: set[str] = field(default_factory=set)
    finished: dict[int, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))  # the victim's, by turn

    def review(self) -> None:
        heading("1. A task for the team, and a crash in the middle of it")
        try:
            review = self._send("Manager", REVIEW)
        except WaitsForPerson:
            return
        finally:
            self.halfway.open()
        if review["status"] != "completed":
            raise Refused(f"The task is {review['status']}: {one_line(review['error'], 1000)}")
        say()
        for paragraph in review["result"].splitlines():
            say(textwrap.fill(paragraph, WIDTH, initial_indent="   │ ", subsequent_indent="   │ ") or "   │")
        say()
        say(f"   {self._summary()}", "bold green" if len(self.finished) > 1 else "yellow")

    def leave_approval(self) -> dict[str, Any] | None:
        """Return the approval that waits already, or else cause a new one."""
        heading("2. A task that needs you")
        if not self._pending():
            try:
                self._send("Cashier", REFUND)
            except WaitsForPerson:
                say()
        return self._pending()

    def _target(self, delegation: dict[str, Any]) -> str:
        return next((name for name, key in self.team.items() if key == delegation["target_id"]), "Another")

    def _pending(self) -> dict[str, Any] | None:
        waiting = self.client.pages("/approvals/pending")
        return next((approval for approval in waiting if approval["workspace_id"] in self.team.values()), None)

    def _send(self, name: str, task: str) -> dict[str, Any]:
        _line("You", f"→ {name}: {task}", "bold")
        return self._follow(self.client.post("/delegations", {"target_id": self.team[name], "task": task}))

    def _follow(self, delegation: dict[str, Any]) -> dict[str, Any]:
        self.followed.add(delegation["id"])
        name = self._target(delegation)
        asked: list[dict[str, str]] = []
        turn = 1

        def on_event(event: Event) -> None:
            nonlocal turn
            payload = event["payload"]
            match event["event"], payload.get("kind") or payload.get("status"):
                case "DELEGATION_STEP", "reply":
                    asked.extend(payload["calls"])
                case "DELEGATION_STEP", "result":
                    call = next((call for call in asked if call["name"] == payload["name"]), None)
                    self._result(name, asked.pop(asked.index(call))["arguments"] if call else "", payload)
                case "DELEGATION_STATUS", "waiting":
                    self._waiting(name, delegation["id"])
                case "DELEGATION_STATUS", "queued" if payload.get("cause"):
                    turn += 1
                    _line("Molecule", f"{name} is interrupted: {one_line(event['reason'])}", "yellow")
                case "DELEGATION_STATUS", "in_progress" if turn > 1 and name == VICTIM and self.killed_at:
                    seconds = time.monotonic() - self.killed_at
                    _line("Molecule", f"{name} goes on from its checkpoint, {seconds:.1f} s after the kill", "green")
                case "DELEGATION_COMPLETE", _:
                    _line(name, "answers", "dim")

        return follow(self.client, delegation["id"], on_event)

    def _result(self, name: str, arguments: str, step: dict[str, Any]) -> None:
        if step["name"] == "delegate_task" and step["result"] == "ok":
            return  # told as it happened
        call = f"{step['name']}({_format_arguments(arguments)})"
        told = f"{call} = {step['preview']}"
        if step["result"] != "ok":
            _line(name, one_line(told), "yellow")
        else:
            _line(name, one_line(told) if len(told) <= WIDTH - INDENT else one_line(call, WIDTH - INDENT))
        if name == VICTIM:
            self.finished[step["turn"]][call] += 1
            if not self.killed_at and self.finished[step["turn"]].total() == TOOLS_BEFORE_KILL:
                self._kill()

    def _kill(self) -> None:
        if pid := kill_runner(self.stack, VICTIM):
            self.killed_at = time.monotonic()
            _line("Demo", f"kill -9 {pid}, the process that runs {VICTIM}", "bold red")
        self.halfway.open()

    def _waiting(self, name: str, delegation_id: str) -> None:
        children = list(self.client.pages("/delegations", parent_id=delegation_id))
        for child in reversed(children):
            if child["id"] not in self.followed:
                _line(name, one_line(f"→ {self._target(child)}: {child['task']}", WIDTH - INDENT), "cyan")
                self._follow(child)
        if any(approval["delegation_id"] == delegation_id for approval in self.client.pages("/approvals/pending")):
            _line(name, "waits for a person's approval, and holds no worker meanwhile", "yellow")
            raise WaitsForPerson

    def _summary(self) -> str:
        if len(self.finished) < 2:
            after = "had run its tools before its runner could be killed" if self.finished else "was not asked"
            return f"Finished. {VICTIM} {after}."
        before, *later = self.finished.values()
        after_kill = sum(later, Counter[str]())
        return (
            f"Finished despite the crash. {VICTIM}'s tool calls: {before.total()} before it, "
            f"{after_kill.total()} after it, {(before & after_kill).total()} repeated."
        )


def heading(text: str) -> None:
    say()
    say(text, "bold")
    say()


def _line(who: str, text: str, style: str = "") -> None:
    say(f"   {who:<9} {text}", style)


def _format_arguments(arguments: str) -> str:
    try:
        return ", ".join(f"{name}={value!r}" for name, value in json.loads(arguments).items())
    except (ValueError, AttributeError):  # an event holds only the start of long ones
        return arguments
