"""The demo's part in `molecule up`."""

import shlex
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from molecule.cli.client import connect
from molecule.cli.demo import team
from molecule.cli.demo.walkthrough import Walkthrough, heading
from molecule.cli.terminal import note, one_line, say
from molecule.stack.folder import DEFAULT_PATH, DataFolder
from molecule.stack.startup import Stack
from molecule_runtime.scripted import Gate


@dataclass
class Demo:
    model: str
    secrets: dict[str, str]
    scripted: team.ScriptedServer | None
    perform: bool

    def begin(self, stack: Stack) -> None:
        """Run the walkthrough, or reconnect an earlier demo team. If that fails, the platform stays up."""
        try:
            if self.perform:
                self._perform(stack)
            elif self.scripted and self.scripted.reconnect(connect(stack.folder.path)):
                note("The demo team is still here, on its scripted model. Delete its Manager to be rid of it.")
        except click.ClickException as error:
            note(f"\nThe demo stopped. {error.message}\n", "yellow")

    def _perform(self, stack: Stack) -> None:
        client, halfway = connect(stack.folder.path), Gate()
        if self.scripted:
            self.scripted.remember()
        members = team.install(client, self.model, self.secrets)
        say()
        say("A tea shop's back office: a Manager, who coordinates an Analyst and a Cashier.", "bold")
        if self.scripted:
            self.scripted.script.halfway = halfway
            say("The model is scripted, so it needs no key or network; --model names a real one. All else is real.")
        else:
            say(f"The model is {self.model}. Its key is stored as the team's secret.")
        walkthrough = Walkthrough(stack, client, members, halfway)
        walkthrough.review()
        _show_next_steps(stack, walkthrough.leave_approval())


@contextmanager
def prepared(folder: DataFolder, model: str | None, *, perform: bool) -> Iterator[Callable[[Stack], None]]:
    """Set the demo's model up, and yield the function to call once the stack runs.

    Enter it before the stack, so that a missing key is told at once and the scripted model outlives the workers.
    """
    scripted = None if model else team.ScriptedServer(folder)
    with scripted.serving() if scripted else nullcontext():
        secrets = scripted.secrets if scripted else team.secrets_for(model or "")
        if perform:
            say("Starting Postgres, Valkey, the web process and the workers…", "dim")
        yield Demo(model or team.SCRIPTED, secrets, scripted, perform).begin


def _show_next_steps(stack: Stack, approval: dict[str, Any] | None) -> None:
    if approval:
        say(f"   Yours to approve or deny: {one_line(approval['action'], 70)}", "bold")
        say("   Log in below to decide. It goes on waiting if you stop the platform and start it again.")
    elsewhere = "" if stack.folder.path == DEFAULT_PATH.resolve() else f" --data-dir {shlex.quote(str(stack.folder))}"
    heading("3. Make it yours")
    say(f'   Talk to the team  {shlex.quote(_program())} send{elsewhere} Manager "Check order 1003"')
    say(f"   Copy its files    {team.EXAMPLES / 'shop'}")
    say()


def _program() -> str:
    """Return the command that runs `molecule` from here; `make run` leaves it off the PATH."""
    program = Path(sys.executable).with_name("molecule")
    if shutil.which("molecule") == str(program):
        return "molecule"
    return str(program.relative_to(Path.cwd()) if program.is_relative_to(Path.cwd()) else program)
