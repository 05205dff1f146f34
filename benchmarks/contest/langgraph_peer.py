"""LangGraph's Postgres saver, on a graph whose every step appends to a list, as an agent's messages do."""

import json
import operator
import os
import time
from typing import Annotated, TypedDict

from langgraph.checkpoint.postgres import PostgresSaver
from langgraph.graph import END, START, StateGraph

from benchmarks.course import STEPS, Observer, payload

URL = os.environ["PEER_DATABASE_URL"]


class State(TypedDict):
    messages: Annotated[list[str], operator.add]


def main() -> None:
    graph = StateGraph(State).add_node("step", lambda state: {"messages": [payload()]}).add_edge(START, "step")
    graph.add_conditional_edges("step", lambda state: "step" if len(state["messages"]) < STEPS else END)
    with PostgresSaver.from_conn_string(URL) as saver:
        saver.setup()
        began = time.perf_counter()
        config = {"configurable": {"thread_id": "one"}, "recursion_limit": 2 * STEPS}
        graph.compile(saver).invoke({"messages": []}, config, durability="sync")
        step_ms = (time.perf_counter() - began) * 1000 / STEPS
    print(json.dumps({"step_ms": step_ms, "steps_mb": Observer(URL, "").megabytes("checkpoint")}))


main()
