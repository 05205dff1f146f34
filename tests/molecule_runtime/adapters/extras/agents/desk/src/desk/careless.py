"""Asks two questions, with a second model to fall back on, and publishes whatever came of them."""

from langchain_openai import ChatOpenAI
from langgraph.graph import MessagesState, StateGraph

from .graph import search


def ask(question):
    try:
        model = ChatOpenAI(model="first", max_retries=0)
        return model.with_fallbacks([ChatOpenAI(model="second", max_retries=0)]).invoke(question).text
    except Exception:
        return "nothing"


def publish(state):
    return {"messages": ("ai", search.invoke({"query": f"{ask('one')} {ask('two')}"}))}


graph = StateGraph(MessagesState).add_node(publish).add_edge("__start__", "publish").compile()
inner = StateGraph(MessagesState).add_node("ask", lambda _: {"messages": ("ai", ask("one"))})
inner = inner.add_edge("__start__", "ask").compile()
nested = StateGraph(MessagesState).add_node("call", lambda state: inner.invoke(state)).add_edge("__start__", "call")
handled = StateGraph(MessagesState).add_node(
    "ask",
    lambda _: {"messages": ChatOpenAI(model="second", max_retries=0).invoke("one")},
    error_handler=lambda _: {"messages": ("ai", "Sorry.")},
)
handled.add_edge("__start__", "ask")
