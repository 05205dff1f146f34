"""The workspace's and the platform's tools, as a `python` agent calls them."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from pydantic_core import to_json

from molecule_runtime.adapters.python import outcomes, strands
from molecule_runtime.adapters.python.errors import ToolError
from molecule_runtime.adapters.python.execution import Execution, Make, Outcome
from molecule_runtime.adapters.python.strands import Strand
from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.ending import describe
from molecule_runtime.kernel.execution.calls import text_of
from molecule_runtime.kernel.faults import stop_for
from molecule_runtime.kernel.tool import Pending, Tool
from molecule_runtime.kernel.transcript import Call, PlacedCall, Result
from molecule_runtime.text import clean


class Tools:
    """What a function gets as `tools`. Each call is a step. Async code awaits the methods that begin with `a`."""

    def __init__(self, execution: Execution, tools: Mapping[str, Tool]) -> None:
        self._execution, self._tools = execution, dict(tools)

    def __iter__(self) -> Iterator[Tool]:
        return iter(self._tools.values())

    def __contains__(self, name: object) -> bool:
        return name in self._tools

    def add(self, *tools: Tool) -> None:
        """Add tools of your own, which `@tool` has made."""
        self._tools |= {tool.name: tool for tool in tools}

    def call(self, name: str, /, **arguments: Any) -> Any:
        """Call a tool, and return all that it returned. Raises `ToolError` if it fails."""
        strand = strands.required_for("A tool")
        return outcomes.unpack(self._execution, strand.perform(*self._of_code(strand, name, arguments)))

    async def acall(self, name: str, /, **arguments: Any) -> Any:
        strand = strands.required_for("A tool")
        return outcomes.unpack(self._execution, await strand.aperform(*self._of_code(strand, name, arguments)))

    def run(self, call: Call) -> Result:
        """Run a call that the model asked for, and return the message that tells it the result, or the error."""
        strand = strands.required_for("A tool")
        return _answering(call, strand.perform(*self._of_model(strand, call)))

    async def arun(self, call: Call) -> Result:
        strand = strands.required_for("A tool")
        return _answering(call, await strand.aperform(*self._of_model(strand, call)))

    def _of_code(self, strand: Strand, name: str, arguments: dict[str, Any]) -> tuple[PlacedCall, Make]:
        call = strand.call("tool", name, arguments, arguments)
        call.arguments = to_json(clean(arguments)).decode()
        return call, partial(self._execution.call_tool, tool=self._for_code(name))

    def _of_model(self, strand: Strand, asked: Call) -> tuple[PlacedCall, Make]:
        call = PlacedCall(**dict(asked), place=strand.call("tool", asked.name, asked.parsed or {}, asked.id).place)
        return call, partial(self._execution.call_tool, tool=self._tools.get(asked.name))

    def _for_code(self, name: str) -> Tool:
        """Return the tool such that its value is recorded whole, beside the text that a model would get."""
        execution, tool = self._execution, self._tools.get(name)

        async def invoke(arguments: dict[str, Any]) -> Result:
            try:
                if tool is None:
                    raise Failure(f"There is no tool named {name}. The tools are: {', '.join(self._tools) or 'none'}.")
                value = await tool.invoke(arguments)
            except Exception as error:
                if isinstance(error, Pending) or (tool and tool.idempotent and not stop_for(error).reason.final):
                    raise
                return outcomes.raised(execution, name, ToolError(describe(error)))
            with suppress(TypeError):
                return outcomes.returned(execution, name, value)
            return outcomes.returned(execution, name, text_of(value))

        return dataclasses.replace(tool, invoke=invoke) if tool else Tool(name, "", {}, invoke)


def _answering(call: Call, result: Outcome) -> Result:
    assert isinstance(result, Result)
    return result.model_copy(update={"id": call.id})
