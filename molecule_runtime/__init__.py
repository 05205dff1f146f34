"""The agent's side of Molecule. Tool authors need only `tool` and `current_call`; a `python` agent has the rest too.

What a tool may touch is set out in `molecule_runtime.kernel.tool`.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from molecule_runtime.adapters.python.errors import ModelError, OutcomeUnknown, ToolError
    from molecule_runtime.adapters.python.model import Model
    from molecule_runtime.adapters.python.steps import step
    from molecule_runtime.adapters.python.tools import Tools
    from molecule_runtime.kernel.tool import current_call
    from molecule_runtime.tools.functions import tool

__all__ = ["Model", "ModelError", "OutcomeUnknown", "ToolError", "Tools", "current_call", "step", "tool"]

_MODULES = {
    "Model": "adapters.python.model",
    "ModelError": "adapters.python.errors",
    "OutcomeUnknown": "adapters.python.errors",
    "ToolError": "adapters.python.errors",
    "Tools": "adapters.python.tools",
    "current_call": "kernel.tool",
    "step": "adapters.python.steps",
    "tool": "tools.functions",
}


def __getattr__(name: str) -> Any:
    """Import each on first use. They load pydantic, which would slow every command that needs only `text`."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
