"""The agent's side of Molecule. Tool authors need only `tool` and `current_call`.

What a tool may touch is set out in `molecule_runtime.kernel.tool`.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from molecule_runtime.kernel.tool import current_call
    from molecule_runtime.tools.functions import tool

__all__ = ["current_call", "tool"]


def __getattr__(name: str) -> Any:
    """Import the two on first use. They load pydantic, which would slow every command that needs only `text`."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from molecule_runtime.kernel.tool import current_call
    from molecule_runtime.tools.functions import tool

    return tool if name == "tool" else current_call
