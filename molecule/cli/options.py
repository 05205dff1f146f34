"""Options that several commands share."""

from pathlib import Path

import click

from molecule.stack.processes import DEFAULT_CONCURRENCY

data_dir = click.option(
    "--data-dir",
    type=click.Path(path_type=Path, readable=False),
    help="The stack's data folder.  [default: $MOLECULE_DATA_DIR, or .molecule]",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else.")
concurrency = click.option(
    "--concurrency",
    type=click.IntRange(min=1),
    default=DEFAULT_CONCURRENCY,
    help="Turns that one worker runs at a time.",
)
model = click.option("--model", default="", help="The model of one agent or project, as provider:name.")
