"""Drives a LangGraph graph: LangChain's standard agent, or the user's own."""

from collections.abc import Callable
from contextlib import AsyncExitStack
from typing import Any

from langchain.agents import create_agent
from langgraph.store.memory import InMemoryStore
from langgraph.types import Command

from molecule_runtime.adapters.frameworks import history
from molecule_runtime.adapters.frameworks.drivers.langgraph import context, hooks, models, state
from molecule_runtime.adapters.frameworks.drivers.langgraph.building import build, load
from molecule_runtime.adapters.frameworks.drivers.langgraph.saver import JournalSaver
from molecule_runtime.adapters.frameworks.drivers.langgraph.store import PlatformStore
from molecule_runtime.adapters.frameworks.drivers.langgraph.streaming import Streamer
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.text import json_object

__all__ = ["answer", "load"]


async def answer(steps: Steps, entrypoint: Entrypoint | None, standard: Callable[..., Any] = create_agent) -> str:
    run, offers = steps.run, steps.offers(models.client_for, _tool)
    hooks.saver.set(saver := JournalSaver(steps))
    store = PlatformStore(steps, run.ports.store) if run.ports.store else InMemoryStore()
    thread = {"thread_id": run.request.context_id or run.request.id}
    async with AsyncExitStack() as opened:
        if entrypoint:
            config = {"configurable": context.given_in(run.spec) | thread, "metadata": {}}
            graph = await build(entrypoint, offers, config, store, opened)
        else:
            graph = standard(**{name: offer() for name, offer in offers.items()})
        store = await store.in_place_of(graph.store) if isinstance(store, PlatformStore) else graph.store or store
        return await _invoke(steps, graph.copy({"checkpointer": saver, "store": store}), saver, thread)


async def _invoke(steps: Steps, graph: Any, saver: JournalSaver, thread: dict[str, str]) -> str:
    spec, given = steps.run.spec, context.given_in(steps.run.spec)
    made = context.make(graph.context_schema, given)
    values = context.values(made)
    bound = (graph.config or {}).get("configurable", {})  # by `with_config`, which wins over a default
    configurable = values | bound | {name: values.get(name, value) for name, value in given.items()} | thread
    config = {"configurable": configurable, "callbacks": [Streamer(steps)]}
    try:
        last = await graph.ainvoke(_input(steps, graph, saver), config, context=made, durability="sync")
    except Exception as error:
        raise context.missed(graph.context_schema, made, error) or error from error.__cause__

    interrupts = last.get("__interrupt__", ()) if isinstance(last, dict) else ()
    questions = [state.text(interrupt.value) for interrupt in interrupts]
    has_breakpoints = graph.interrupt_before_nodes or graph.interrupt_after_nodes
    if has_breakpoints and not questions and (ahead := (await graph.aget_state(config)).next):
        questions = [f"The graph has paused before {', '.join(ahead)}. Any message lets it go on."]
    await steps.on_kernel_loop(saver.store({"interrupted": bool(questions)}))
    return "\n\n".join(questions) or state.answer_in(last, project=spec.project)


def _input(steps: Steps, graph: Any, saver: JournalSaver) -> Any:
    run = steps.run
    if saver.resuming:
        return None
    if saver.interrupted:
        return Command(resume=run.task if (parsed := json_object(run.task)) is None else parsed)
    return state.input_for(graph, run.task, lambda: history.messages(run, saver.unseen), project=run.spec.project)


def _tool(tool: Tool) -> Any:
    return hooks.PlatformTool(name=tool.name, description=tool.description, args_schema=tool.parameters)
