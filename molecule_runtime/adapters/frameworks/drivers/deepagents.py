"""Drives a deep agent, which is a LangGraph graph with sub-agents and a file system."""

import functools

from deepagents import create_deep_agent
from deepagents.backends import FilesystemBackend

from molecule_runtime.adapters.frameworks.drivers import langgraph
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.adapters.frameworks.steps import Steps

load = langgraph.load


async def answer(steps: Steps, entrypoint: Entrypoint | None) -> str:
    """Its file tools work in the workdir if it is given one. Otherwise its files are in the graph's state."""
    in_workdir = steps.run.spec.runtime_config.workdir.tools
    backend = FilesystemBackend(steps.run.workdir, virtual_mode=True) if in_workdir else None
    return await langgraph.answer(steps, entrypoint, functools.partial(create_deep_agent, backend=backend))
