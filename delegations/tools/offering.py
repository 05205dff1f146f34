"""Which of the platform's tools a caller has. It can call no other."""

from typing import Any

from delegations.features.teams import coordinators
from delegations.tools import palette
from delegations.tools.registry import TOOLS, Caller, PlatformTool
from molecule_runtime.runner.remote import RemoteOffer
from molecule_runtime.text import clean, preview
from workspaces.errors import Forbidden, NotFound


def offer(caller: Caller) -> RemoteOffer:
    tools = [tool.offered for tool in _known(caller).values() if _has(caller, tool)]
    if caller.coordinates:
        return RemoteOffer(tools=tools, briefing=coordinators.briefing(caller.workspace_id), own_tools=False)
    return RemoteOffer(tools=tools)


def call(caller: Caller, name: str, arguments: dict[str, Any]) -> Any:
    """Call a tool that the caller has. Raises `Refused` or `Failure` with a message for the agent, or `Pending`."""
    if not (tool := _known(caller).get(name)):
        raise NotFound(f"There is no tool named {preview(name)}.")
    if not _has(caller, tool):
        raise Forbidden(f"{name} is not among the tools that you were given.")
    if caller.options.get("dry_run"):
        raise Forbidden("A dry run calls no tool.")
    return tool(caller, clean(arguments))


def _known(caller: Caller) -> dict[str, PlatformTool]:
    return TOOLS | {tool.name: tool for tool in map(palette.tool_for, caller.position.palette)}


def _has(caller: Caller, tool: PlatformTool) -> bool:
    subset = caller.focus.tools
    return (subset is None or tool.name in subset) and tool.when(caller)
