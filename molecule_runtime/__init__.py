"""The agent's side of Molecule. Tool authors need only `tool` and `current_call`.

What a tool may touch is set out in `molecule_runtime.kernel.tool`.
"""

from molecule_runtime.kernel.tool import current_call
from molecule_runtime.tools.functions import tool

__all__ = ["current_call", "tool"]
