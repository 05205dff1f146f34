"""Does the same to the platform's store and to LangGraph's InMemoryStore, and says where they differ."""

import random
from typing import TypedDict

from langgraph.graph import StateGraph
from langgraph.store.memory import InMemoryStore

SPACES = [("a",), ("a", "b"), ("a", "b", "c"), ("ab",), ("é", "b"), ("a%", "_")]
FILTERS = [None, {"n": 2}, {"n": {"$gte": 2, "$lt": 4}}, {"n": {"$ne": 1}}, {"in": {"odd": True}}, {"tags": [1, "x"]}]


def embed(texts):
    return [[random.Random(f"{text}{axis}").uniform(-1, 1) for axis in range(3)] for text in texts]


def questions():
    for space in SPACES:
        yield "get", (space, "k1"), {}
        yield "get", (space, "k2"), {}
    for space in [(), ("a",), ("a", "b"), ("a%",), ("none",)]:
        for wanted in FILTERS:
            yield "search", (space,), {"filter": wanted, "limit": 50}
            yield "search", (space,), {"filter": wanted, "limit": 2, "offset": 1}
            yield "search", (space,), {"filter": wanted, "query": "what", "limit": 50}
        yield "search", (space,), {"query": "what", "limit": 2, "offset": 1}
    yield from (("list_namespaces", (), each) for each in ({}, {"max_depth": 1}, {"limit": 2, "offset": 1}))
    yield from (("list_namespaces", (), {end: path}) for end in ("prefix", "suffix") for path in (("a",), ("*", "b")))


def seen(found):
    if isinstance(found, list):
        return list(map(seen, found))
    if not hasattr(found, "key"):
        return found
    score = getattr(found, "score", None)
    return type(found), found.namespace, found.key, repr(found.value), score and round(score, 3)


class State(TypedDict):
    text: str


async def compare(state, runtime):
    reference = InMemoryStore(index={"dims": 3, "embed": embed})
    for store in (reference, runtime.store):
        for n in range(5):
            for space in SPACES:
                value = {"z": f"{space} {n}", "n": n, "in": {"odd": n % 2 == 1}, "tags": [n, "x"], "big": 1e20}
                await store.aput(space, f"k{n}", value, index={3: ["z"], 4: False}.get(n))
        store.put(("a",), "k1", {"n": 7, "again": True})
        store.delete(("a",), "k2")
        await store.adelete(("a", "b"), "absent")
    differences = []
    for n, (method, args, options) in enumerate(asked := list(questions())):
        found = getattr(runtime.store, f"a{method}" if n % 2 else method)(*args, **options)
        found, expected = await found if n % 2 else found, getattr(reference, method)(*args, **options)
        if seen(found) != seen(expected):
            differences.append(f"{method} {args} {options}: {seen(found)} and not {seen(expected)}")
    try:
        runtime.store.put(("a",), "large", {"text": "x" * 2**20})
    except Exception as error:
        runtime.store.put(("a",), "small", {})
        return {"text": "\n".join([*differences, f"{len(asked)} alike. {error}"])}


builder = StateGraph(State).add_node(compare).add_edge("__start__", "compare")
