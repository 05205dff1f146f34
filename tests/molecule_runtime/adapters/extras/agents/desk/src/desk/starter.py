"""Graphs with no messages, as the starter template has."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import dataclass

from desk_texts import words
from langchain_core.runnables import RunnableConfig
from langgraph.graph import StateGraph
from langgraph_sdk.runtime import ServerRuntime

from . import __version__
from .effects import effect

GREETING = asyncio.run(asyncio.sleep(0, words.GREETING))  # as projects do that load MCP tools


@dataclass
class Context:
    mark: str = "!"
    name: str = "nobody"


@dataclass
class State:
    changeme: str = "example"


def greet(state, config: RunnableConfig, runtime):
    said = f"{GREETING} {runtime.context.name}{config['configurable']['mark']}"
    return {"changeme": f"{said} {state.changeme} {__version__}"}


builder = StateGraph(State, context_schema=Context).add_node(greet).add_edge("__start__", "greet")
graph = builder.compile()
paused = builder.compile(interrupt_before=["greet"])


@asynccontextmanager
async def opened(settings, server: ServerRuntime[Context], model="its own"):
    assert model == "its own"
    effect(f"opened for {settings['configurable']['name']}{server.execution_runtime.context.mark}")
    yield builder
    effect("closed")
