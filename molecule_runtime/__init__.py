"""The agent's side of Molecule. Tool authors need only `tool` and `current_call`."""

from molecule_runtime.kernel.tool import current_call
from molecule_runtime.tools.functions import tool

__all__ = ["current_call", "tool"]
