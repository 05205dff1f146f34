"""Makes steps of CrewAI's tool calls, and gives it our tools."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from crewai.agents.agent_executor import AgentExecutor
from crewai.hooks.dispatch import HookAborted
from crewai.tools import BaseTool
from crewai.tools.agent_tools.base_agent_tools import BaseAgentTool
from crewai.tools.structured_tool import CrewStructuredTool
from crewai.utilities.agent_utils import extract_tool_call_info
from crewai.utilities.pydantic_schema_utils import create_model_from_schema
from crewai.utilities.string_utils import sanitize_tool_name

from molecule_runtime.adapters.frameworks.drivers.crewai.turn import aborting, scope, set_to
from molecule_runtime.adapters.frameworks.patching import hook
from molecule_runtime.adapters.frameworks.steps import Steps, as_json
from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Call, Result
from molecule_runtime.tools.threads import on_own_thread


class PlatformTool(BaseTool):
    """One of the workspace's or the platform's tools, which the hooks hand to the kernel."""

    def _run(self, **arguments: Any) -> str:
        raise RuntimeError(f"{self.name} works only when an agent calls it, within the turn that it was given to.")


def platform_tool(tool: Tool) -> Any:
    return PlatformTool(name=tool.name, description=tool.description, args_schema=_schema(tool.parameters))


def _schema(parameters: dict[str, Any]) -> Any:
    """Make the schema for the prompt of a model that cannot call tools natively. Any other gets ours as it is."""
    with suppress(Exception):
        return create_model_from_schema(parameters)
    return create_model_from_schema({"type": "object", "properties": {}})


def read_call(tool_call: Any) -> Call:
    call_id, name, arguments = extract_tool_call_info(tool_call)
    return Call(id=call_id, name=name, arguments=arguments if isinstance(arguments, str) else as_json(arguments))


@hook(AgentExecutor, "_execute_single_native_tool_call")
def _execute(steps: Steps, original: Any, executor: Any, tool_call: Any) -> dict[str, Any]:
    call = read_call(tool_call)
    tool = executor._tool_name_mapping.get(call.name)
    live: list[dict[str, Any]] = []

    def invoke() -> Any:
        live.append(original(executor, tool_call))
        if live[0].get("tool_failure"):
            raise Failure(live[0]["result"])
        return live[0]["result"]

    try:
        result = _call_tool(steps, tool, call, invoke)
    except HookAborted as aborted:  # raised, it would keep the reply's other calls from starting; the next step stops
        result = Result(id=call.id, name=call.name, content=aborted.reason, status="error")
    if live:
        return live[0]
    return {
        "call_id": call.id,
        "func_name": call.name,
        "result": result.content,
        "tool_args": call.parsed,
        "from_cache": False,
        "original_tool": tool if result.status == "ok" else None,  # or a failure could become the final answer
    }


@hook(CrewStructuredTool, "invoke")
def _invoke(steps: Steps, original: Any, tool: Any, input: Any, *args: Any, **kwargs: Any) -> str:
    """Make a step of a tool call that a model asked for in plain text."""
    arguments = input if isinstance(input, str) else as_json(input)
    call = Call(id="", name=sanitize_tool_name(tool.name), arguments=arguments)
    return _call_tool(steps, tool._original_tool, call, lambda: original(tool, input, *args, **kwargs)).content


def _call_tool(steps: Steps, tool: Any, call: Call, invoke: Callable[[], Any]) -> Result:
    lane = scope.get().lane
    with aborting(), set_to(scope, replace(scope.get(), in_tool=True)):
        if isinstance(tool, PlatformTool):
            return steps.block_on(steps.call_tool(call.model_copy(update={"name": tool.name}), lane))
        # Handing work to a coworker only runs another agent, whose own steps are durable.
        again = isinstance(tool, BaseAgentTool)
        return steps.block_on(steps.call_own_tool(call, lane, lambda _: on_own_thread(invoke), idempotent=again))
