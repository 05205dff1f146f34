"""Gives each run of an agent within a turn the capability that makes it durable, whoever starts the run."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from pydantic_ai import Agent, DeferredToolRequests, DeferredToolResults, RunContext
from pydantic_ai.capabilities import AbstractCapability, CapabilityOrdering
from pydantic_ai.models import Model, ModelRequestContext
from pydantic_ai.toolsets import AbstractToolset

from molecule_runtime.adapters.frameworks.drivers.pydantic_ai.models import DurableModel, WorkspaceModel
from molecule_runtime.adapters.frameworks.drivers.pydantic_ai.tools import DurableToolset, platform_tool
from molecule_runtime.adapters.frameworks.patching import hook
from molecule_runtime.adapters.frameworks.sdks.calls import nested
from molecule_runtime.adapters.frameworks.steps import Offers, Steps

WRAPS_MODELS = hasattr(AbstractCapability, "get_wrapper_model")  # the release that installs beside CrewAI does not


def offers(steps: Steps) -> Offers:
    return steps.offers(partial(WorkspaceModel, steps.run.spec), platform_tool)


@dataclass
class Durability(AbstractCapability[Any]):
    steps: Steps
    lane: str
    aside: bool  # whether its run works for another
    to_review: set[str] = field(default_factory=set)

    def get_ordering(self) -> CapabilityOrdering:
        return CapabilityOrdering(position="innermost")

    def get_wrapper_model(self, model: Model) -> Model:
        return DurableModel(model, self.steps, self.lane, aside=self.aside)

    async def before_model_request(
        self, ctx: RunContext[Any], request_context: ModelRequestContext
    ) -> ModelRequestContext:
        if WRAPS_MODELS:
            return request_context
        return replace(request_context, model=self.get_wrapper_model(request_context.model))

    def get_wrapper_toolset(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
        return DurableToolset(toolset, self.steps, self.to_review)

    async def handle_deferred_tool_calls(
        self, ctx: RunContext[Any], *, requests: DeferredToolRequests
    ) -> DeferredToolResults:
        """Let the calls that need approval through to the kernel, which asks for it."""
        ids = [call.tool_call_id for call in requests.approvals]
        self.to_review.update(ids)
        return DeferredToolResults(approvals=dict.fromkeys(ids, True))


@hook(Agent, "iter")
@asynccontextmanager
async def _iter(steps: Steps, original: Any, agent: Agent[Any, Any], *args: Any, **kwargs: Any) -> AsyncIterator[Any]:
    """Every way of running an agent comes here."""
    aside = nested.get()
    lane = f"{aside}/{agent.name or ''}"
    kwargs |= {
        "capabilities": [*(kwargs.get("capabilities") or ()), Durability(steps, lane, aside)],
        "infer_name": False,
    }
    if not (agent.model or kwargs.get("model") or agent.root_capability.get_model()):
        kwargs["model"] = offers(steps)["model"]()
    nested.set(True)
    try:
        async with original(agent, *args, **kwargs) as run:
            yield run
    finally:
        nested.set(aside)
