"""LangChain tool objects as tools. LangChain is never imported here: a script that has one has done so."""

import functools
import sys
from typing import Any

from molecule_runtime.kernel.tool import Tool
from molecule_runtime.tools.threads import on_own_thread


def is_langchain_tool(value: object) -> bool:
    module = sys.modules.get("langchain_core.tools")
    return module is not None and isinstance(value, module.BaseTool)


def from_langchain(source: Any) -> Tool:
    """Wrap a LangChain tool. The options of `@tool` are read from its `metadata`."""
    if hasattr(source, "coroutine"):
        is_async = source.coroutine is not None
    else:
        is_async = type(source)._arun is not sys.modules["langchain_core.tools"].BaseTool._arun

    async def invoke(arguments: dict[str, Any]) -> Any:
        if is_async:
            return await source.ainvoke(arguments)
        return await on_own_thread(functools.partial(source.invoke, arguments))  # `ainvoke` would use a shared pool

    schema = source.tool_call_schema
    schema = schema if isinstance(schema, dict) else schema.model_json_schema()
    if source.args_schema is None:  # a `Tool` of one string, whose own schema describes LangChain's internals
        schema = {"type": "object", "properties": source.args}
    options = source.metadata or {}
    return Tool(
        name=source.name,
        description=source.description,
        parameters={key: value for key, value in schema.items() if key not in ("title", "description")},
        invoke=invoke,
        **{key: options[key] for key in ("idempotent", "timeout", "needs_approval") if key in options},
    )
