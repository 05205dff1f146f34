"""Makes a step of each call of a function tool, which is also what an MCP server's tool and `as_tool` are."""

import copy
import inspect
from typing import Any, Self

from agents import FunctionTool, Runner, default_tool_error_function
from agents.tool import invoke_function_tool

from molecule_runtime.adapters.frameworks.sdks import calls
from molecule_runtime.adapters.frameworks.sdks.delegation import only_delegates
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.ending import Misdeployed
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Call
from molecule_runtime.models.request.conversation import result_text

RUNS_HERE = ("computer", "editor", "executor", "on_invoke_tool")  # what a tool has that OpenAI does not host


class PlatformTool(FunctionTool):
    """One of the workspace's or the platform's tools, which `durable` hands to the kernel."""

    @classmethod
    def of(cls, tool: Tool) -> Self:
        async def outside(context: Any, arguments: str) -> str:
            return f"{tool.name} works only within a turn."

        # Not strict, which would make every optional argument required.
        return cls(tool.name, tool.description, {"type": "object"} | tool.parameters, outside, strict_json_schema=False)


def durable(steps: Steps, tool: Any) -> Any:
    """Return a copy of a tool whose calls go through the kernel. A hosted tool is a part of its model call."""
    if not isinstance(tool, FunctionTool):
        if any(getattr(tool, name, None) for name in RUNS_HERE):
            raise Misdeployed(f"A {type(tool).__name__} would run again after a crash. Make a function tool of it.")
        return tool

    async def on_invoke_tool(context: Any, arguments: str) -> Any:
        call = Call(id=context.tool_call_id, name=tool.name, arguments=arguments)
        if isinstance(tool, PlatformTool):
            return result_text(await calls.call_ours(steps, call))
        return await _call_own(steps, tool, call, context)

    stand_in = copy.copy(tool)
    stand_in.on_invoke_tool, stand_in.needs_approval, stand_in.timeout_seconds = on_invoke_tool, False, None
    return stand_in


async def _call_own(steps: Steps, tool: Any, call: Call, context: Any) -> Any:
    caught = Failure(default_tool_error_function(context, Exception()))

    async def invoke() -> Any:
        value = await invoke_function_tool(function_tool=tool, context=context, arguments=call.arguments)
        if isinstance(value, str) and value == str(caught):  # the SDK has made a result of the tool's exception
            raise caught
        return value

    is_agent = getattr(tool, "_is_agent_tool", False) or only_delegates(getattr(tool, "__wrapped__", None), Runner)
    options = {"idempotent": is_agent or getattr(tool, "idempotent", False), "timeout": _timeout(tool)}
    options["needs_approval"] = await _needs_approval(tool, call, context)
    outcome = await calls.call_own(steps, call, context.context, invoke, **options)
    if outcome.error and outcome.error is not caught:
        raise outcome.error
    return outcome.value


def _timeout(tool: Any) -> float | None:
    """Give the critic a limit just above the tool's own, which the SDK enforces."""
    return tool.timeout_seconds and tool.timeout_seconds + 5  # type: ignore[no-any-return]


async def _needs_approval(tool: Any, call: Call, context: Any) -> bool:
    if not callable(rule := tool.needs_approval):
        return bool(rule)
    if call.parsed is None:  # the kernel refuses it
        return False
    verdict = rule(context, call.parsed, call.id)
    return bool(await verdict if inspect.isawaitable(verdict) else verdict)
