import tempfile
import time
from pathlib import Path
from typing import Any

import click

from molecule.cli import env_files, options
from molecule.cli.client import Client, Refused, connect
from molecule.cli.commands.importing import TIMEOUT_S, show_workspaces
from molecule.cli.following import with_retries
from molecule.cli.terminal import note, one_line, print_json, say, strip_controls
from molecule.deploying.packing import pack
from molecule.importing.plan import Plan
from molecule_runtime.config import ConfigError

POLL_S = 0.25


@click.command("deploy")
@click.argument("path", type=click.Path(path_type=Path))
@options.model
@env_files.option
@options.data_dir
@options.as_json
def command(path: Path, model: str, env_file: Path | None, data_dir: Path | None, as_json: bool) -> None:
    """Upload an agent's folder, a project or a team's org.yaml as a version, check it, and put it live."""
    folder, file = (path.resolve(), "") if path.is_dir() else (path.parent.resolve(), path.name)
    try:
        plan, secrets = env_files.plan_with_secrets(path, env_file, may_ask=not as_json)
        client = connect(data_dir)
        version = _upload(client, folder, [Path(each) for each in (env_file, plan.env_file) if each], quiet=as_json)
    except ConfigError as error:
        raise Refused(strip_controls(str(error))) from None
    body = {"version": version, "file": file, "source": str(folder), "variables": plan.variables, "model": model}
    try:
        answer = client.request("POST", "/deploys", body | {"secrets": secrets}, timeout=TIMEOUT_S)
    except Refused as refusal:
        raise Refused(f"{refusal.message}{_hint(refusal.message, plan)} Nothing has changed.") from None
    deploy = _follow(client, answer.json(), quiet=as_json)
    deploy["warnings"] += [plan.unread_secrets] if plan.env_file and not secrets else []
    deploy["warnings"] += [] if plan.of_folder else _written_secrets(plan)
    for workspace in deploy["workspaces"]:
        if workspace["action"] == "created" and workspace["status"] == "awaiting_agent":
            workspace["auth_token"] = client.post(f"/workspaces/{workspace['id']}/tokens")["auth_token"]
    if as_json:
        print_json(deploy)
    if deploy["status"] == "failed":
        unread = "" if secrets else f" {plan.unread_secrets}".rstrip()
        raise Refused(f"Version {version[:12]} did not go live. {strip_controls(deploy['error'])}{unread}")
    if not as_json:
        show(deploy)


def show(deploy: dict[str, Any]) -> None:
    show_workspaces(deploy)
    state = "is live" if deploy["status"] == "live" else "went live, and a later deploy has followed it"
    say(f"Version {deploy['version'][:12]} {state}.")


def _upload(client: Client, folder: Path, secret_files: list[Path], *, quiet: bool) -> str:
    with tempfile.TemporaryFile() as archive:
        files = pack(folder, archive, without={path.resolve() for path in secret_files})
        if not quiet:
            note(f"Uploading {files} {'file' if files == 1 else 'files'} ({archive.tell() / 1024:,.1f} KiB).")
        archive.seek(0)
        headers = {"Content-Type": "application/gzip"}
        answer = client.request("POST", "/versions", content=archive, headers=headers, timeout=TIMEOUT_S, accept=413)
    if not answer.is_success:
        advice = "Name what the agent does not need in .gitignore, or raise the platform's MOLECULE_MAX_VERSION_BYTES."
        raise Refused(f"{one_line(answer.json()['error'])} {advice}")
    return str(answer.json()["version"])


def _follow(client: Client, deploy: dict[str, Any], *, quiet: bool) -> dict[str, Any]:
    """Show the progress of its checks, and return the deploy when it has ended."""
    path = f"/deploys/{deploy['id']}"
    shown: dict[int, str] = {}
    try:
        while deploy["status"] == "checking":
            for place, check in enumerate([] if quiet else deploy["checks"]):
                line = f"{one_line(check['name'])}: {one_line(check['progress']) or 'Waiting for a worker.'}"
                if shown.get(place) != line:
                    shown[place] = line
                    note(line)
            time.sleep(POLL_S)
            deploy = with_retries(lambda: dict(client.request("GET", path, timeout=TIMEOUT_S).json()))
    except KeyboardInterrupt:
        note(f"The deploy goes on, and goes live if it is sound. GET {path} tells how it ends.", "yellow")
        raise
    return deploy


def _hint(refusal: str, plan: Plan) -> str:
    if "does not exist" in refusal:
        return " A file that .gitignore names is not uploaded."
    lacks_secret = plan.of_folder and "fails preflight" in refusal and "secret " in refusal
    return " Give an agent its secrets with --env-file, or set global ones." if lacks_secret else ""


def _written_secrets(plan: Plan) -> list[str]:
    """Warn of the secrets that no variable gave, since the files that hold them are part of the version."""
    filled = [value for value in plan.variables.values() if value]
    secrets = [item for planned in plan.walk() for item in planned.fields.get("secrets", {}).items()]
    written = [key for key, value in secrets if value and not any(part in value for part in filled)]
    advice = "is written in the team's files, which are stored unencrypted; write ${NAME} there instead."
    return [f"The secret {key} {advice}" for key in dict.fromkeys(written)]
