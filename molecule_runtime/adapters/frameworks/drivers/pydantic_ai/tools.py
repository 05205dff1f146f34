"""Makes a step of each tool call of an agent, from whichever toolset the tool comes."""

from dataclasses import dataclass, replace
from typing import Any

import pydantic_ai
from pydantic_ai import ApprovalRequired, ModelRetry, RunContext
from pydantic_ai.agent import AbstractAgent
from pydantic_ai.exceptions import ToolFailed
from pydantic_ai.toolsets import FunctionToolset, ToolsetTool, WrapperToolset

from molecule_runtime.adapters.frameworks.sdks import calls
from molecule_runtime.adapters.frameworks.sdks.delegation import only_delegates
from molecule_runtime.adapters.frameworks.steps import Steps, as_json
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Call

OURS = "molecule_tool"  # in a tool's metadata: its name in the kernel
OPTIONS = ("idempotent", "timeout", "needs_approval")  # there too


def platform_tool(tool: Tool) -> pydantic_ai.Tool[Any]:
    """Offer one of the workspace's or the platform's tools, which the toolset hands to the kernel."""

    def outside(**_: Any) -> None:
        raise ToolFailed(f"{tool.name} works only within a turn.")

    offered = pydantic_ai.Tool.from_schema(outside, tool.name, tool.description, {"type": "object"} | tool.parameters)
    offered.metadata, offered.strict = {OURS: tool.name}, False  # strict would make every optional argument required
    return offered


@dataclass
class DurableToolset(WrapperToolset[Any]):
    steps: Steps
    to_review: set[str]  # the calls that Pydantic AI takes for approved, and nobody has approved yet

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        steps, metadata = self.steps, tool.tool_def.metadata or {}
        call = steps.run.journal.calls.get(ctx.tool_call_id or "")
        call = call or Call(id="", name=name, arguments=as_json(tool_args))  # code made it, and not a model
        if OURS in metadata:
            result = await calls.call_ours(steps, call.model_copy(update={"name": metadata[OURS]}))
            return _value(calls.Outcome(result, result.content))

        options = {option: metadata[option] for option in OPTIONS if option in metadata}
        if call.id in self.to_review:
            options["needs_approval"] = True
        if _delegates(ctx, name):
            options["idempotent"] = True
        asked = "asked" in calls.kept_for(steps.run, call.id)

        async def approved() -> Any:
            return await self.wrapped.call_tool(name, tool_args, replace(ctx, tool_call_approved=True), tool)

        async def invoke() -> Any:
            if not asked:
                try:
                    return await self.wrapped.call_tool(name, tool_args, ctx, tool)
                except ApprovalRequired:
                    await steps.on_kernel_loop(steps.run.save_state({calls.CALL: call.id, "asked": True}))
            # The kernel asks before a call begins, so what follows the tool's own request is a call within it.
            again = call.model_copy(update={"id": call.id and f"{call.id}_approved"})
            return _value(await calls.call_own(steps, again, ctx.deps, approved, **options | {"needs_approval": True}))

        outer = options | {"idempotent": True} if asked else options
        return _value(await calls.call_own(steps, call, ctx.deps, invoke, **outer))


def _value(outcome: calls.Outcome) -> Any:
    """Return or raise as the tool did. An exception has ended its own turn, so a later one tells the model."""
    if outcome.error:
        raise outcome.error
    if outcome.result.status == "ok":
        return outcome.value
    kind, _, message = outcome.result.content.partition(": ")
    if kind == "ModelRetry":
        raise ModelRetry(message)
    raise ToolFailed(message if kind == "ToolFailed" else outcome.result.content)


def _delegates(ctx: RunContext[Any], name: str) -> bool:
    toolsets = ctx.agent.toolsets if ctx.agent else ()
    tools = (each.tools[name] for each in toolsets if isinstance(each, FunctionToolset) and name in each.tools)
    return any(only_delegates(tool.function, AbstractAgent) for tool in tools)
