"""The platform's tools as an MCP host has them. It has no turn that could end and resume, so a call waits a while."""

import json
import uuid
from typing import Any

from django.conf import settings

from delegations import tools
from delegations.doors.long_polls import CHANGES
from delegations.doors.mcp import inbox
from delegations.features.teams import parse_delegation_id
from delegations.models.delegation import IN_FLIGHT
from molecule_runtime.kernel.ending import Failure
from molecule_runtime.runner.remote import OfferedTool
from workspaces import live
from workspaces.api.base import Caller, in_thread
from workspaces.api.routes.activity import ENDS_A_WAIT
from workspaces.errors import Refused
from workspaces.models import Workspace

DECIDED = {"APPROVAL_APPROVED", "APPROVAL_DENIED"}
WORKING_ON = {"type": "string", "description": "The delegation_id of the task of yours that this is part of, if any."}
HOW_TO_GO_ON = {
    "delegation_id": "It has not ended yet. Call check_task_status with this delegation_id and wait=true.",
    "approval_id": "Nobody has decided yet. Call check_approval with this approval_id.",
}


class Toolbox:
    def __init__(self, caller: Caller, workspace: Workspace) -> None:
        self.caller, self.workspace = caller, workspace

    async def list(self) -> dict[str, Any]:
        offer = await in_thread(tools.offer, tools.Caller(self.workspace.id))
        inbox_first = sorted(offer.tools, key=lambda tool: not hasattr(inbox, tool.name))
        return {"tools": [self._listed(tool) for tool in inbox_first]}

    async def call(self, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
        try:
            result, failed = await self._call(name, dict(arguments)), False
        except (Refused, Failure) as refusal:
            result, failed = str(refusal), True
        text = result if isinstance(result, str) else json.dumps(result, ensure_ascii=False, default=str)
        return {"content": [{"type": "text", "text": text}], "isError": failed}

    async def _call(self, name: str, arguments: dict[str, Any]) -> Any:
        """Call a tool, and again after each event that may change its result. It is idempotent by its key."""
        key = str(uuid.uuid4())
        working_on = (
            parse_delegation_id(arguments.pop("working_on", None), "working_on") if _takes_working_on(name) else None
        )

        def attempt() -> Any:
            self.caller.confirm()
            return tools.call(tools.Caller(self.workspace.id, key=key, working_on=working_on), name, arguments)

        result = await in_thread(attempt)

        def finished() -> bool:
            nonlocal result
            return not _events_to_await(name, arguments, result := attempt())

        if names := _events_to_await(name, arguments, result):
            topic = result["delegation_id"] if names is CHANGES else self.workspace.id
            seconds = min(float(arguments.get("timeout_seconds", settings.MCP_WAIT_S)), settings.MCP_WAIT_S)
            if not await live.until(finished, [topic], timeout=seconds, names=names) and result:
                result["note"] = HOW_TO_GO_ON["delegation_id" if names is CHANGES else "approval_id"]
        return result

    def _listed(self, tool: OfferedTool) -> dict[str, Any]:
        schema = tool.parameters
        if self.workspace.external and _takes_working_on(tool.name):
            schema = schema | {"properties": schema["properties"] | {"working_on": WORKING_ON}}
        return {"name": tool.name, "description": tool.description, "inputSchema": schema}


def _events_to_await(name: str, arguments: dict[str, Any], result: Any) -> set[str]:
    """Return the events that may bring a better result; none when this one is final."""
    status = result.get("status") if isinstance(result, dict) else None
    if name == "wait_for_message":
        return set() if result else ENDS_A_WAIT
    if name in ("request_approval", "check_approval"):
        return DECIDED if status == "pending" else set()
    waits = name == "delegate_task" or name.startswith("agent__") or arguments.get("wait")
    return CHANGES if waits and status in IN_FLIGHT else set()


def _takes_working_on(name: str) -> bool:
    return name.startswith(("delegate_task", "agent__", "request_approval"))
