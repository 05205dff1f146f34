"""Drives a LangGraph graph: LangChain's standard agent, or the user's own."""

from collections.abc import Callable
from typing import Any

from langchain.agents import create_agent
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.messages import convert_to_messages
from langgraph.graph import StateGraph
from langgraph.pregel import Pregel
from langgraph.types import Command
from pydantic_core import to_json

from molecule_runtime.adapters.frameworks import history
from molecule_runtime.adapters.frameworks.drivers.langgraph import hooks, models
from molecule_runtime.adapters.frameworks.drivers.langgraph.saver import JournalSaver
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.text import json_object

ANSWER_KEYS = ("structured_response", "answer", "output", "result")


async def answer(steps: Steps, entrypoint: Entrypoint | None, standard: Callable[..., Any] = create_agent) -> str:
    offers = steps.offers(models.client_for, _tool)
    hooks.saver.set(saver := JournalSaver(steps))
    if entrypoint:
        graph = await entrypoint.build((Pregel, StateGraph), offers, stateful=False)
    else:
        graph = standard(**{name: offer() for name, offer in offers.items()})
    graph = (graph.compile() if isinstance(graph, StateGraph) else graph).copy({"checkpointer": saver})
    request = steps.run.request
    config = {"configurable": {"thread_id": request.context_id or request.id}, "callbacks": [_Streamer(steps)]}

    state = await graph.ainvoke(None if saver.resuming else _input(steps, graph, saver), config, durability="sync")

    questions = state.get("__interrupt__", ()) if isinstance(state, dict) else ()
    await steps.on_kernel_loop(saver.store({"interrupted": bool(questions)}))
    return "\n\n".join(_text(question.value) for question in questions) or _answer(state)


def _tool(tool: Tool) -> Any:
    return hooks.PlatformTool(name=tool.name, description=tool.description, args_schema=tool.parameters)


def _input(steps: Steps, graph: Any, saver: JournalSaver) -> Any:
    given = steps.run.task if (parsed := json_object(steps.run.task)) is None else parsed
    if saver.interrupted:
        return Command(resume=given)
    if (builder := getattr(graph, "builder", None)) is None:  # a function of the functional API
        return given
    fields = list(builder.schemas[builder.input_schema])
    if "messages" in fields:
        return {"messages": convert_to_messages(history.messages(steps.run, saver.unseen))}
    return given if isinstance(given, dict) else {fields[0]: given}


def _answer(state: Any) -> str:
    if not isinstance(state, dict):
        return _text(state)
    for key in ANSWER_KEYS:
        if state.get(key) is not None:
            return _text(state[key])
    return str(convert_to_messages(state["messages"][-1:])[0].text) if state.get("messages") else _text(state)


def _text(value: Any) -> str:
    return value if isinstance(value, str) else to_json(value, fallback=str).decode()


class _Streamer(BaseCallbackHandler):
    run_inline = True

    def __init__(self, steps: Steps) -> None:
        self.steps = steps

    def on_llm_new_token(self, token: Any, *, chunk: Any = None, **_: Any) -> None:
        self.steps.output(str(chunk.text) if chunk else "")
