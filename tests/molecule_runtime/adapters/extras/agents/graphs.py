import asyncio
import operator
import os
from datetime import UTC, datetime
from typing import Annotated, TypedDict

from effects import effect
from langchain.agents import create_agent
from langchain_core.messages import AIMessage
from langchain_core.tools import tool
from langchain_openai import ChatOpenAI
from langgraph.func import entrypoint, task
from langgraph.graph import END, START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode, tools_condition
from langgraph.types import interrupt

llm = ChatOpenAI(model="scripted")


@tool
def note(text: str) -> str:
    """Write a note."""
    return effect(text)


def think(state):
    return {"messages": [llm.bind_tools([note]).invoke(state["messages"])]}


own = StateGraph(MessagesState).add_node(think).add_node("tools", ToolNode([note]))
own = own.add_edge(START, "think").add_conditional_edges("think", tools_condition).add_edge("tools", "think").compile()


class Essay(TypedDict):
    topic: str
    facts: Annotated[list, operator.add]
    answer: str


def research(state):
    effect("research")
    return {"facts": [datetime(2026, 1, 2, tzinfo=UTC), {1: b"\xff"}, os.environ["OPENAI_API_KEY"]]}


async def write(state):
    drafts = await asyncio.gather(llm.ainvoke("left"), llm.ainvoke("right"))
    note.invoke({"text": "draft"})  # blocking calls in an async node, which users do make
    title = "".join(chunk.text for chunk in llm.stream("title"))
    when, blob, _ = state["facts"]
    return {"answer": f"{state['topic']} {when.year} {blob} {drafts[0].text} {drafts[1].text} {title}"}


essay = StateGraph(Essay).add_sequence([research, write]).add_edge(START, "research")


class Tally(MessagesState):
    visits: int


def count(state):
    visits = state.get("visits", 0) + 1
    return {"visits": visits, "messages": [AIMessage(f"visit {visits}, message {len(state['messages'])}")]}


tally = StateGraph(Tally).add_node(count).add_edge(START, "count")


def confirm(state):
    return {"messages": [AIMessage(f"You said {interrupt('Are you sure?')}.")]}


careful = StateGraph(MessagesState).add_sequence([("prepare", lambda _: effect("prepare") and {}), confirm])
careful.add_edge(START, "prepare")


class Log(TypedDict):
    rounds: str
    lines: list
    text: str
    answer: str


def grow(state):
    line = f"{len(state.get('lines', []))} {'x' * 1000}\n"
    return {"lines": [*state.get("lines", []), line], "text": state.get("text", "") + line[1:], "answer": "grown"}


growing = StateGraph(Log).add_node(grow).add_edge(START, "grow")
growing.add_conditional_edges("grow", lambda state: END if len(state["lines"]) == int(state["rounds"]) else "grow")


@task
def jot(text):
    return effect(text)


@entrypoint()
def functional(text):
    return f"{jot(text).result()}, {jot('two').result()}"


def built(model, tools, system_prompt):
    return create_agent(model, tools, system_prompt=system_prompt)


def branching(tools):
    [delegate] = [tool for tool in tools if tool.name == "delegate_task"]

    def ask(state):
        try:
            return {"facts": [delegate.invoke({"workspace": "c", "task": "t"})]}
        except Exception:
            return {"facts": ["gave up"]}

    graph = StateGraph(Essay).add_node(ask).add_node("work", lambda _: {"facts": [effect("work")]})
    return graph.add_edge(START, "ask").add_edge(START, "work")


def needy(database):
    raise AssertionError


not_a_graph = 7
