"""What the adapters of command-line agents share. The program runs its own loop, behind a gateway of ours."""

from molecule_runtime.adapters.cli.adapter import CliAdapter
from molecule_runtime.adapters.cli.launch import NO_LIMIT_S, TOKEN, Launch
from molecule_runtime.adapters.cli.toolbox import SERVER

__all__ = ["NO_LIMIT_S", "SERVER", "TOKEN", "CliAdapter", "Launch"]
