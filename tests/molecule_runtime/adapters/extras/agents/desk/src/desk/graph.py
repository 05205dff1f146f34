"""Deep research: a lead hands topics to researchers, which call their tools by hand, and errors are swallowed."""

import asyncio
import operator
from typing import Annotated, TypedDict

from langchain.chat_models import init_chat_model
from langchain_core.messages import ToolMessage
from langchain_core.tools import tool
from langgraph.graph import END, START, MessagesState, StateGraph
from pydantic import BaseModel

from .effects import effect

model = init_chat_model(configurable_fields=("model",))


class Settings(BaseModel):
    rounds: int = 1
    writer: str = "openai:writer"


class Research(BaseModel):
    """Have a topic researched."""

    topic: str


@tool
def search(query: str) -> str:
    """Search."""
    effect(query)
    return f"found {query}"


class Notes(TypedDict):
    notes: Annotated[list, operator.add]


async def think(state):
    return {"notes": [await model.bind_tools([search]).with_config(model="openai:researcher").ainvoke(state["notes"])]}


async def look_up(state):
    [call] = state["notes"][-1].tool_calls
    return {"notes": [ToolMessage(await search.ainvoke(call["args"]), tool_call_id=call["id"])]}


def goes_on(state, config):
    return "think" if len(state["notes"]) <= 2 * config["configurable"]["rounds"] else END


researcher = StateGraph(Notes).add_sequence([think, look_up]).add_edge(START, "think")
researcher = researcher.add_conditional_edges("look_up", goes_on).compile()


async def plan(state):
    return {"messages": await model.bind_tools([Research]).with_config(model="openai:lead").ainvoke(state["messages"])}


async def research(state, config):
    calls = state["messages"][-1].tool_calls
    try:
        done = await asyncio.gather(*(researcher.ainvoke({"notes": [c["args"]["topic"]]}, config) for c in calls))
        found = [each["notes"][-1].content for each in done]
    except Exception:
        found = ["nothing"] * len(calls)
    return {"messages": [ToolMessage(text, tool_call_id=c["id"]) for c, text in zip(calls, found, strict=True)]}


async def write(state, runtime):
    try:
        return {"messages": await init_chat_model(runtime.context.writer).ainvoke(state["messages"])}
    except Exception as error:
        return {"messages": ("ai", f"No report: {error}")}


graph = StateGraph(MessagesState, context_schema=Settings).add_sequence([plan, research, write])
graph = graph.add_edge(START, "plan").compile()
