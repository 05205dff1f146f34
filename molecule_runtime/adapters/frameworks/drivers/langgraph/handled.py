"""Records the results that a graph's own code gives to a model's calls, as when it calls a plain function."""

from collections.abc import Iterator
from typing import Any

from langchain_core.messages import ToolMessage

from molecule_runtime.adapters.frameworks.steps import Steps, as_json

DEPTH = 4  # as of a list of messages in an update, in a list of writes


async def record(steps: Steps, value: Any) -> None:
    """Store each tool message in a prompt or in a node's writes, unless its call has a result."""
    for call_id, content, status in _results(value, DEPTH):
        text = content if isinstance(content, str) else as_json(content)
        await steps.by_hand.record(str(call_id), text, failed=status == "error")


def _results(value: Any, depth: int) -> Iterator[tuple[Any, Any, Any]]:
    if isinstance(value, ToolMessage):
        yield value.tool_call_id, value.content, value.status
    elif isinstance(value, dict) and value.get("role") == "tool" and "tool_call_id" in value:
        yield value["tool_call_id"], value.get("content", ""), value.get("status")
    elif depth and isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _results(item, depth - 1)
