"""Runs one turn for the bench."""

import asyncio
import json
import os
import sys
from pathlib import Path
from typing import Any

from molecule_runtime.adapters import registry
from molecule_runtime.agent import Agent
from molecule_runtime.kernel import Ports, Reason, Request, Turn
from molecule_runtime.kernel.ports import Offer
from molecule_runtime.kernel.transcript import Entry, Head, parse_entry
from molecule_runtime.spec import AgentSpec
from molecule_runtime.tools.base import Pending, Tool


class Store:
    def __init__(self, order: dict[str, Any]) -> None:
        self.entries = [parse_entry(entry) for entry in order["entries"]]
        self.head = Head(**order["head"])
        self.pipe = os.fdopen(order["fd"], "w", buffering=1)
        os.set_inheritable(order["fd"], False)
        self.folder = Path(order["folder"])

    async def begin(self, request: Request) -> "Store":
        return self

    async def save(self, entry: Entry, head: Head) -> None:
        print(json.dumps({"entry": entry.model_dump(), "head": head.model_dump()}), file=self.pipe)

    async def complete(self) -> None: ...

    async def fail(self) -> None: ...

    async def offer(self) -> Offer:
        async def note(arguments: dict[str, Any]) -> str:
            text = arguments["text"]
            with (self.folder / "effects").open("a") as effects:
                print(text, file=effects)
            while (self.folder / f"hold-{text}").exists():  # noqa: ASYNC110
                await asyncio.sleep(0.02)
            return f"noted {text}"

        async def leak(arguments: dict[str, Any]) -> str:
            return os.environ["OPENAI_API_KEY"]

        async def delegate(arguments: dict[str, Any]) -> str:
            if not (self.folder / "answer").exists():
                raise Pending("the child is at work")
            return (self.folder / "answer").read_text()

        def schema(*names: str) -> dict[str, Any]:
            return {"type": "object", "properties": {n: {"type": "string"} for n in names}, "required": list(names)}

        return Offer(
            [
                Tool("note", "Write a note.", schema("text"), note),
                Tool("leak", "Show the key.", schema(), leak),
                Tool("delegate_task", "Delegate.", schema("workspace", "task"), delegate, idempotent=True),
            ]
        )


async def main(order: dict[str, Any]) -> None:
    store = Store(order)
    agent = Agent(AgentSpec(**order["spec"]), secrets=order["secrets"])
    turn = Turn(agent, Request(**order["request"]), Ports(checkpointer=store, palette=store))
    asyncio.get_running_loop().add_reader(0, lambda: turn.stop(Reason(sys.stdin.readline().strip() or "cancelled")))
    print(json.dumps({"ending": (await turn.run()).model_dump()}), file=store.pipe)
    os._exit(0)


if __name__ == "__main__":
    given = json.loads(sys.stdin.readline())
    if given["spec"]["runtime"] in registry.known():
        registry.adapter_for(given["spec"]["runtime"]).preload()
    asyncio.run(main(given))
