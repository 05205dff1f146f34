"""Adapters for the Python agent frameworks. Each has a driver, which imports its framework: only runners load it."""

import importlib
import os
import re
from collections.abc import Mapping
from functools import partial
from typing import ClassVar

from molecule_runtime.adapters.base import Adapter, Capabilities
from molecule_runtime.adapters.frameworks.attempt import attempt
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.kernel import Run
from molecule_runtime.kernel.ending import Mendable
from molecule_runtime.models import providers
from molecule_runtime.models.fallback import Fallback, reachable
from molecule_runtime.models.options import Options
from molecule_runtime.models.providers import Protocol
from molecule_runtime.models.retrying import TRIES
from molecule_runtime.spec import AgentSpec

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
    "OTEL_SDK_DISABLED": "true",
    "PYTHON_DOTENV_DISABLED": "1",  # CrewAI loads any .env above its own folder, which may be the platform's
}


class FrameworkAdapter(Adapter):
    driver: ClassVar[str]  # a module with `async def answer(steps, entrypoint) -> str`
    protocols: ClassVar[tuple[Protocol, ...]] = tuple(Protocol)

    def __init__(self, spec: AgentSpec) -> None:
        super().__init__(spec)
        self.entrypoint = Entrypoint(spec) if spec.runtime_config.entrypoint else None

    @classmethod
    def preflight(cls, spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
        if not (entrypoint := spec.runtime_config.entrypoint):
            return Options.problems(spec, env, lambda endpoint: reachable(endpoint, cls.protocols))
        if not re.fullmatch(r"\w+(\.\w+)*:\w+(\.\w+)*", entrypoint):
            return [f"runtime_config.entrypoint must be module:attribute, such as agent:graph, not {entrypoint!r}."]
        return []  # the user's code may bring a model of its own

    @classmethod
    def preload(cls) -> None:
        for name, value in QUIET.items():
            os.environ.setdefault(name, value)
        importlib.import_module(f"{__name__}.{cls.driver}")

    async def run(self, run: Run) -> str:
        self.preload()
        answer = partial(importlib.import_module(f"{__name__}.{self.driver}").answer, entrypoint=self.entrypoint)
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


class DeepAgentsAdapter(LangGraphAdapter):
    requires = (*LangGraphAdapter.requires, "deepagents")  # type: ignore[assignment]
    driver = "deepagents"


class CrewAIAdapter(FrameworkAdapter):
    requires = ("crewai",)
    driver = "crewai"


class AutoGenAdapter(FrameworkAdapter):
    requires = ("autogen_agentchat", "autogen_ext", "tiktoken")
    driver = "autogen"
    protocols = (Protocol.CHAT, Protocol.MESSAGES)
