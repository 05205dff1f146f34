import re
from pathlib import Path
from typing import Any

import click

from molecule.cli import env_files, options
from molecule.cli.client import Refused, connect
from molecule.cli.terminal import note, one_line, print_json, say, strip_controls
from molecule.importing.plan import Plan
from molecule_runtime.config import ConfigError

TIMEOUT_S = 600
MOST_REPEATS = 3


@click.command("import")
@click.argument("path", type=click.Path(path_type=Path))
@click.option("--check", is_flag=True, help="Only validate. With no stack running, only the files are checked.")
@options.model
@env_files.option
@options.data_dir
@options.as_json
def command(path: Path, check: bool, model: str, env_file: Path | None, data_dir: Path | None, as_json: bool) -> None:
    """Create or update workspaces from an agent's folder, a framework's project or an org.yaml."""
    try:
        plan, secrets = env_files.plan_with_secrets(path, env_file, may_ask=not (check or as_json))
    except ConfigError as error:
        raise Refused(strip_controls(str(error))) from None
    try:
        client = connect(data_dir)
    except Refused as refusal:
        if not check:
            raise
        note(f"Only the files are checked. {refusal.message}")
        plan.warnings += [plan.unread_secrets] if plan.env_file and not secrets else []
        answer = _answer_from_plan(plan)
    else:
        body = {"dir": str(path.absolute()), "variables": plan.variables, "secrets": secrets, "model": model}
        answer = client.request("POST", "/org/import", body | {"check": check}, timeout=TIMEOUT_S).json()
    if as_json:
        print_json(answer)
    else:
        show_workspaces(answer, check)


def _answer_from_plan(plan: Plan) -> dict[str, Any]:
    planned = list(plan.walk())
    workspaces = [{"name": each.name, "action": "valid", "warnings": each.warnings} for each in planned]
    return {"org": plan.org, "count": len(planned), "workspaces": workspaces, "warnings": plan.warnings}


def show_workspaces(answer: dict[str, Any], check: bool = False) -> None:
    repeated = _repeated([*(each for one in answer["workspaces"] for each in one["warnings"]), *answer["warnings"]])
    for workspace in answer["workspaces"]:
        say(f"{workspace['action']:<9} {one_line(workspace['name'])}  {'' if check else workspace['id']}".rstrip())
        if token := workspace.get("auth_token"):
            say(f"          Its token, shown only now: {token}")
        for warning in (each for each in workspace["warnings"] if _problem(each) not in repeated):
            note(f"          {warning}", "yellow")
    for warning in (each for each in answer["warnings"] if _problem(each) not in repeated):
        note(warning, "yellow")
    for first, *others in repeated.values():
        note(f"{first} The same holds in {len(others)} more places, which --json lists.", "yellow")
    if check:
        note("Checked; nothing was changed.")


def _repeated(warnings: list[str]) -> dict[str, list[str]]:
    """Group the warnings that would fill the screen with one problem."""
    groups: dict[str, list[str]] = {}
    for warning in warnings:
        groups.setdefault(_problem(warning), []).append(warning)
    return {problem: group for problem, group in groups.items() if len(group) > MOST_REPEATS}


def _problem(warning: str) -> str:
    """Return a warning without the file and line that it begins with."""
    return re.sub(r"^.*?\.\w+:\d+: ", "", warning)
