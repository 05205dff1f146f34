"""Which of the platform's tools a caller has."""

from typing import Any

from delegations.tools.registry import TOOLS, Caller
from molecule_runtime.remote import RemoteOffer
from molecule_runtime.text import clean, preview
from workspaces.errors import NotFound


def offer(caller: Caller) -> RemoteOffer:
    return RemoteOffer(tools=[tool.offered for tool in TOOLS.values()])


def call(caller: Caller, name: str, arguments: dict[str, Any]) -> Any:
    """Raises `Refused` or `Failure` with a message for the agent, or `Pending`."""
    if name not in TOOLS:
        raise NotFound(f"There is no tool named {preview(name)}.")
    return TOOLS[name](caller, clean(arguments))
