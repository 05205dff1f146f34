"""Remembers things under random keys, as the memory template does, and counts its visits."""

import uuid
from typing import Annotated

from langchain.chat_models import init_chat_model
from langchain_core.tools import tool
from langgraph.config import get_store
from langgraph.graph import MessagesState, StateGraph
from langgraph.prebuilt import InjectedStore, ToolNode, tools_condition
from langgraph.store.memory import InMemoryStore

from .effects import effect

store = InMemoryStore()


@tool
def remember(fact: str, memories: Annotated[object, InjectedStore]) -> str:
    """Remember a fact."""
    memories.put(("facts",), str(uuid.uuid4()), {"fact": fact})
    return "remembered"


async def arrive(state, runtime):
    visits = await runtime.store.aget(("counts",), "visits")
    count = visits.value["count"] + 1 if visits else 1
    await runtime.store.aput(("counts",), "visits", {"count": count})
    get_store().put(("visits",), key := str(uuid.uuid4()), {"nonce": str(uuid.uuid4())})
    effect("arrived")
    return {"messages": ("user", f"visit {count}, kept: {bool(store.get(('visits',), key))}")}


async def reply(state):
    facts = [item.value["fact"] for item in await store.asearch(("facts",))]
    known = f"{state['messages'][1].text}, of {len(store.search(('visits',)))}, facts: {facts}"
    return {"messages": await init_chat_model("openai:memory").bind_tools([remember]).ainvoke(known)}


graph = StateGraph(MessagesState).add_sequence([arrive, reply]).add_node(ToolNode([remember]))
graph = graph.add_edge("__start__", "arrive").add_conditional_edges("reply", tools_condition).add_edge("tools", "reply")
graph = graph.compile(store=store)
