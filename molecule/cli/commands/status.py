from pathlib import Path
from typing import Any

import click
from rich.table import Table
from rich.text import Text

from molecule.cli import options
from molecule.cli.client import Client, Unavailable, connect
from molecule.cli.terminal import one_line, out, print_json, say

Report = dict[str, Any]

OPEN_STATUSES = ("queued", "dispatched", "in_progress", "waiting", "stuck")
STATUS_STYLES = {"degraded": "yellow", "failed": "red", "offline": "red"}


@click.command("status")
@options.data_dir
@options.as_json
def command(data_dir: Path | None, as_json: bool) -> None:
    """Show workspaces, queues, and whatever needs a person."""
    client = connect(data_dir)
    report = gather(client)
    if as_json:
        print_json(report)
        return
    say(f"Molecule at {client.url} is {'healthy' if report['healthy'] else 'not healthy'}.", "bold")
    show_workspaces(report["workspaces"])
    show_queues(report["delegations"])
    show_warnings(report["workspaces"])
    show_needs(report["needs_a_person"])


def gather(client: Client) -> Report:
    health = client.request("GET", "/health", accept=503)
    fault = "" if health.is_success else str(health.json().get("error") or health.text)
    try:
        report = {
            "healthy": health.is_success,
            "health": health.json(),
            "workspaces": list(client.pages("/workspaces")),
            "delegations": client.get("/admin/delegations/stats"),
            "attention": client.get("/admin/attention"),
        }
    except Unavailable as error:
        raise Unavailable(one_line(fault) or error.message) from None
    return report | {"needs_a_person": ([fault] if fault else []) + needs(report["attention"])}


def needs(attention: Report) -> list[str]:
    found = [f"Watchdog: the {job['title'].lower()} is late." for job in attention["watchdog"] if job["late"]]
    for group in attention["groups"]:
        for need in group["needs"]:
            found.append(_with_reason(f"{group['title']}: {_subject(need)}", need["reason"]))
        if (more := group["total"] - len(group["needs"])) > 0:
            found.append(f"{group['title']}: {more} more.")
    return found


def show_workspaces(workspaces: list[dict[str, Any]]) -> None:
    say()
    if not workspaces:
        say("No workspaces yet.")
        return
    table = Table("Workspace", "Status", "Runtime", "Running", box=None, pad_edge=False)
    table.add_column("Id", no_wrap=True, style="dim")
    table.columns[0].overflow = "fold"
    for depth, workspace in in_tree_order(workspaces):
        status = Text(workspace["status"], STATUS_STYLES.get(workspace["status"], ""))
        name = "  " * depth + one_line(workspace["name"])
        table.add_row(name, status, one_line(workspace["runtime"]), str(workspace["active_tasks"]), workspace["id"])
    out.print(table)


def in_tree_order(workspaces: list[dict[str, Any]]) -> list[tuple[int, dict[str, Any]]]:
    children: dict[str | None, list[dict[str, Any]]] = {workspace["id"]: [] for workspace in workspaces} | {None: []}
    for workspace in workspaces:
        children.get(workspace["parent_id"], children[None]).append(workspace)

    def below(parent: str | None, depth: int) -> list[tuple[int, dict[str, Any]]]:
        return [row for child in children[parent] for row in [(depth, child), *below(child["id"], depth + 1)]]

    return below(None, 0)


def show_queues(counts: dict[str, int]) -> None:
    say()
    say("Delegations: " + ", ".join(f"{counts.get(status, 0)} {status.replace('_', ' ')}" for status in OPEN_STATUSES))


def show_warnings(workspaces: list[dict[str, Any]]) -> None:
    if warnings := [
        f"{workspace['name']}: {text}" for workspace in workspaces for text in workspace.get("warnings", ())
    ]:
        say()
        say("Warnings:", "bold yellow")
        for warning in warnings:
            say(f"  {one_line(warning, 500)}")


def show_needs(sentences: list[str]) -> None:
    say()
    say("Needs a person:" if sentences else "Nothing needs a person.", "bold red" if sentences else "green")
    for sentence in sentences:
        say(f"  {one_line(sentence, 500)}")


def _subject(need: Report) -> str:
    what = one_line(need["what"], 80)
    if need["workspace_id"] is None:
        return what.rstrip(".")
    if need["id"] == need["workspace_id"]:
        return str(need["workspace_name"])
    return f"{need['id']} of {need['workspace_name']} ({what})" if need["id"] else f"{need['workspace_name']} ({what})"


def _with_reason(fact: str, reason: str | None) -> str:
    return f"{fact}: {reason}" if reason else f"{fact}."
