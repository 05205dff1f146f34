"""One module for each subcommand. A new one defines `command`, and is listed in `molecule.cli.MODULES`."""
