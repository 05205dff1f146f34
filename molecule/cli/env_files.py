"""Finds the values that an import or a deploy is given. No `.env` file is read unless the user says so."""

import os
import sys
from pathlib import Path

import click

from molecule.cli.terminal import note, one_line
from molecule.importing.plan import Plan
from molecule.importing.planning import plan_path
from molecule_runtime.config.env_files import read_env

option = click.option(
    "--env-file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Lines of NAME=value: secrets, and the variables of a team's org.yaml.",
)


def plan_with_secrets(path: Path, env_file: Path | None, *, may_ask: bool) -> tuple[Plan, dict[str, str]]:
    """Plan a path, and return the secrets that it takes. A person at a terminal is offered a project's own file."""
    given = read_env(env_file) if env_file else {}
    plan = plan_path(path, {**os.environ, **given})
    if plan.env_file and not env_file and may_ask and sys.stdin.isatty() and sys.stderr.isatty():
        question = f"Read {one_line(plan.env_file)}, and store its variables as encrypted secrets?"
        given = read_env(Path(plan.env_file)) if click.confirm(question, err=True) else {}
    secrets = {name: value for name, value in given.items() if plan.takes_secret(name)}
    if unused := [name for name in given if name not in secrets and name not in plan.variables]:
        advice = "To give one to its members, name it under required_env or recommended_env."
        note(f"The team asks for none of these, so they are left out: {', '.join(unused)}. {advice}", "yellow")
    return plan, secrets
