"""Holds the adapters of the frameworks, which differ only in the driver that they load."""

import importlib
import os
from collections.abc import Callable, Coroutine, Mapping
from contextlib import AsyncExitStack, aclosing
from functools import partial
from types import ModuleType
from typing import Any, ClassVar

from molecule_runtime.adapters.base import Adapter, Capabilities
from molecule_runtime.adapters.frameworks import history
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.adapters.frameworks.sources import Sources
from molecule_runtime.adapters.frameworks.steps import UNLIMITED, Steps
from molecule_runtime.kernel import Run
from molecule_runtime.kernel.ending import Mendable
from molecule_runtime.kernel.faults import stop_for
from molecule_runtime.kernel.transcript import Reply, Started, State
from molecule_runtime.models import providers
from molecule_runtime.models.calling.retrying import TRIES
from molecule_runtime.models.fallback import Fallback, reachable
from molecule_runtime.models.healing import Healer
from molecule_runtime.models.providers import Endpoint, Protocol, has_sdk
from molecule_runtime.models.request.options import Options
from molecule_runtime.models.request.prompt import Prompt
from molecule_runtime.models.response.faults import Forbidden, Passing, Rejected
from molecule_runtime.models.session import connect
from molecule_runtime.spec import AgentSpec
from molecule_runtime.tools.threads import on_own_thread

Answer = Callable[[Steps], Coroutine[Any, Any, str]]

# A secret of the same name wins, so a workspace can turn tracing on.
QUIET = {
    "ANONYMIZED_TELEMETRY": "false",
    "AUTOGEN_DISABLE_RUNTIME_TRACING": "true",
    "CREWAI_DISABLE_TELEMETRY": "true",
    "CREWAI_DISABLE_TRACKING": "true",
    "CREWAI_DISABLE_VERSION_CHECK": "true",
    "CREWAI_TRACING_ENABLED": "false",
    "LANGSMITH_TRACING": "false",
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "LOGFIRE_SEND_TO_LOGFIRE": "if-token-present",  # or `logfire.configure()` would ask for a login
    "OPENAI_AGENTS_DISABLE_TRACING": "true",
    "OTEL_SDK_DISABLED": "true",
    "PYDANTIC_AI_NO_BANNER": "1",
    "PYDANTIC_AI_NO_VERSION_CHECK": "1",
    "PYTHON_DOTENV_DISABLED": "1",  # CrewAI loads any .env above its own folder, which may be the platform's
}


class FrameworkAdapter(Adapter):
    driver: ClassVar[str]  # a module with `async def answer(steps, entrypoint) -> str`, and perhaps `load(entrypoint)`
    protocols: ClassVar[tuple[Protocol, ...]] = tuple(Protocol)
    own_limits: ClassVar[bool] = False  # whether the framework ends the user's own agent when it goes on too long

    def __init__(self, spec: AgentSpec) -> None:
        super().__init__(spec)
        self.entrypoint = Entrypoint(spec) if spec.runtime_config.entrypoint else None
        self.sources = Sources(spec.config_path if self.entrypoint else "")
        if self.entrypoint and self.own_limits and "max_steps" not in spec.runtime_config.model_fields_set:
            spec.runtime_config.max_steps = UNLIMITED

    @classmethod
    def preflight(cls, spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
        if not spec.runtime_config.entrypoint:
            return Options.problems(spec, env, lambda endpoint: reachable(endpoint, cls.protocols))
        return Entrypoint(spec).problems()  # the user's code may bring a model of its own

    @classmethod
    def preload(cls) -> None:
        if cls.installed():  # or else only the agents' own environments have the framework
            cls._import_driver()

    @classmethod
    def _import_driver(cls) -> ModuleType:
        for name, value in QUIET.items():
            os.environ.setdefault(name, value)
        return importlib.import_module(f"{__package__}.drivers.{cls.driver}")

    async def load(self) -> None:
        load = getattr(self._import_driver(), "load", Entrypoint.load)
        if self.entrypoint:
            await on_own_thread(partial(load, self.entrypoint))  # a module may call `asyncio.run`

    async def run(self, run: Run) -> str:
        answer = partial(self._import_driver().answer, entrypoint=self.entrypoint)
        with self.sources.unedited():
            if self.entrypoint and not _has_model(run):
                return await attempt(run, answer, None, TRIES)
            return await Fallback(run, os.environ, self.protocols).call(partial(attempt, run, answer))


def _has_model(run: Run) -> bool:
    try:
        return bool(providers.endpoint(run.model, os.environ))
    except Mendable:
        return False


class LangGraphAdapter(FrameworkAdapter):
    capabilities = Capabilities(native_session=True)
    requires = ("langgraph", "langchain", "langchain_anthropic", "langchain_openai")
    driver = "langgraph"
    own_limits = True

    @classmethod
    def preflight(cls, spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
        values = {key: getattr(spec.runtime_config, key, None) or {} for key in ("context", "store")}
        wrong = [
            f"runtime_config.{key} must be names with values." for key in values if not isinstance(values[key], dict)
        ]
        return [*super().preflight(spec, env), *wrong]


class DeepAgentsAdapter(LangGraphAdapter):
    requires = (*LangGraphAdapter.requires, "deepagents")  # type: ignore[assignment]
    driver = "deepagents"


class CrewAIAdapter(FrameworkAdapter):
    requires = ("crewai",)
    driver = "crewai"
    own_limits = True


class AutoGenAdapter(FrameworkAdapter):
    requires = ("autogen_agentchat", "autogen_ext", "tiktoken")
    driver = "autogen"
    protocols = (Protocol.CHAT, Protocol.MESSAGES)


class PydanticAIAdapter(FrameworkAdapter):
    requires = ("pydantic_ai",)
    driver = "pydantic_ai"
    own_limits = True


class OpenAIAgentsAdapter(FrameworkAdapter):
    requires = ("agents",)
    driver = "openai_agents"
    own_limits = True


async def attempt(run: Run, answer: Answer, endpoint: Endpoint | None, tries: int) -> str:
    """Run a framework on one model, and again when a conversation that its server refused has been healed.

    It goes on from the steps that other models have made.
    """
    healer = None
    async with AsyncExitStack() as opened:
        while True:
            run.calls.forget_stopped()
            steps = Steps(run, await run.tools(), await run.system_prompt(), endpoint, tries)
            try:
                return await steps.drive(answer(steps))
            except (Passing, Mendable, Rejected) as fault:
                if not (endpoint and steps.model_taken):  # no other model would be called in its place
                    raise stop_for(fault) from None
                if not (isinstance(fault, Rejected | Forbidden) and has_sdk(endpoint.provider)):
                    raise
                if healer is None:
                    client = await opened.enter_async_context(aclosing(connect(endpoint, {}, os.environ)))
                    healer = Healer(run, client, writes_requests=False)
                if not _is_first_call(run):
                    raise await healer.reclassify(fault, Prompt(steps.system_prompt, [])) from None
                await healer.heal(fault, await healer.prompt(steps.system_prompt))
                await healer.remedies.record()
                if _has_finished_nodes(run):
                    raise  # the next message is healed, but starting this one over would repeat them
                await history.start_over(run)


def _is_first_call(run: Run) -> bool:
    """Tell whether no step has been made. After that the messages are the framework's, and cannot be changed here."""
    return not any(isinstance(entry, Reply | Started) for entry in run.entries)


def _has_finished_nodes(run: Run) -> bool:
    """Tell whether a user's own graph has finished any node but its first, which only takes the input."""
    nodes = sum(isinstance(entry, State) and entry.step for entry in history.since_start(run.entries))
    return bool(run.spec.runtime_config.entrypoint) and nodes > 1
