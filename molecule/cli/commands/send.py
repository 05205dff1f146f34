import sys
from pathlib import Path
from typing import Any
from uuid import uuid4

import click

from molecule.cli import options
from molecule.cli.client import Unavailable, connect
from molecule.cli.following import follow, show_event, with_retries
from molecule.cli.terminal import note, one_line, print_json, strip_controls


@click.command("send")
@click.argument("workspace")
@click.argument("text")
@click.option("--context", help="Continue the conversation with this id, or begin one under it.")
@click.option("--key", help="An idempotency key: sending it again follows the same delegation.")
@click.option("--deadline", type=click.IntRange(min=1), help="Seconds after which the work fails.")
@options.data_dir
@options.as_json
def command(
    workspace: str,
    text: str,
    context: str | None,
    key: str | None,
    deadline: int | None,
    data_dir: Path | None,
    as_json: bool,
) -> None:
    """Give TEXT to WORKSPACE, by name or id, and print the answer. A TEXT of - is read from standard input."""
    client = connect(data_dir)
    target = client.workspace(workspace)
    key = key or uuid4().hex  # so that asking again, when an answer was lost, cannot double the work
    fields = {
        "target_id": target["id"],
        "task": sys.stdin.buffer.read().decode(errors="replace") if text == "-" else text,
        "idempotency_key": key,
        "context_id": context,
        "deadline_seconds": deadline,
    }
    body = {name: value for name, value in fields.items() if value is not None}
    again = f"the same command with `--key {key}` follows it again."
    try:
        delegation = with_retries(lambda: client.post("/delegations", body))
        if warning := delegation.get("warning"):
            note(one_line(warning, 1000), "yellow")
        if not as_json:
            note(f"Sent to {one_line(target['name'])} as {delegation['id']}")
            if target["status"] in ("paused", "offline", "awaiting_agent"):
                note(f"The workspace is {target['status'].replace('_', ' ')}, so the work waits.", "yellow")
        delegation = follow(client, delegation["id"], (lambda _: None) if as_json else show_event)
    except KeyboardInterrupt:
        note(f"The work goes on; {again}", "yellow")
        raise SystemExit(130) from None
    except Unavailable as error:
        raise Unavailable(f"{error.message} Accepted work is kept; {again}") from None
    report(delegation, as_json)


def report(delegation: dict[str, Any], as_json: bool) -> None:
    status, answer = delegation["status"], delegation["result"] or ""
    if as_json:
        print_json(delegation)
    elif status == "completed":
        print(strip_controls(answer) if sys.stdout.isatty() else answer, end="" if answer.endswith("\n") else "\n")
    if status != "completed":
        verb = {"failed": "failed", "cancelled": "was cancelled", "stuck": "is stuck"}.get(status, "is held")
        cause = f": {strip_controls(delegation['error'])}" if delegation["error"] else "."
        warning = strip_controls(delegation.get("warning") or "")
        raise click.ClickException(f"Delegation {delegation['id']} {verb}{cause} {warning}".strip())
