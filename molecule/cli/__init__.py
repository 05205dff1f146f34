"""The `molecule` command. Each subcommand is the `command` of a module, which is imported only when it is used."""

from importlib import import_module
from typing import Any

import click

from molecule.stack import StackError

MODULES = {
    "up": "up",
    "worker": "worker",
    "import": "importing",
    "deploy": "deploy",
    "rollback": "rollback",
    "send": "send",
    "status": "status",
    "manage": "manage",
    "backup": "backup",
    "restore": "restore",
}


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"{__name__}.commands.{MODULES[cmd_name]}").command if cmd_name in MODULES else None

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except StackError as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:
            raise  # click ends quietly, as `molecule status | head` should
        except OSError as error:
            place = f": {error.filename}" if error.filename else ""
            raise click.ClickException(f"{error.strerror or error}{place}.") from None


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="molecule-platform")
def main() -> None:
    """Run teams of AI agents whose work is never lost and never silently stuck."""
