from pathlib import Path

import click

from molecule.cli import options
from molecule.cli.client import connect
from molecule.cli.commands.deploy import show
from molecule.cli.commands.importing import TIMEOUT_S
from molecule.cli.terminal import print_json


@click.command("rollback")
@click.argument("workspace")
@click.option("--to", metavar="VERSION", help="The start of a version's hash.  [default: the version before]")
@options.data_dir
@options.as_json
def command(workspace: str, to: str | None, data_dir: Path | None, as_json: bool) -> None:
    """Put a workspace's earlier version live again. A member of a team takes the whole team with it."""
    client = connect(data_dir)
    path = f"/workspaces/{client.workspace(workspace)['id']}/rollback"
    deploy = client.request("POST", path, {"to": to}, timeout=TIMEOUT_S).json()
    if as_json:
        print_json(deploy)
    else:
        show(deploy)
