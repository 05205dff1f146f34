"""Runs turns in this process, with the kernel as a plain library."""

import asyncio
import time
from dataclasses import replace

from molecule_runtime.adapters.base import Adapter
from molecule_runtime.adapters.builtin import BuiltinAdapter
from molecule_runtime.agent import Agent
from molecule_runtime.kernel import Ports, Request, Turn
from molecule_runtime.kernel.in_memory import InMemoryCheckpointer
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.kernel.transcript import Input, Reply, Result, exchange, open_calls
from molecule_runtime.spec import AgentSpec, RuntimeConfig


class Work:
    """One piece of work. Each `run` is a turn that goes on from the last."""

    def __init__(self, agent, task="Do it.", *, ports=None, **request):
        self.agent, self.request = agent, Request(task=task, **request)
        self.audit = Recorder()
        self.ports = replace(
            Ports(checkpointer=InMemoryCheckpointer(), audit=self.audit, delivery=self.audit), **ports or {}
        )

    def run(self, meanwhile=None):
        """`meanwhile(turn)` runs beside the turn."""

        async def main():
            turn = Turn(self.agent, self.request, self.ports)
            running = asyncio.create_task(turn.run())
            if meanwhile:
                await meanwhile(turn)
            return await running

        self.ending = asyncio.run(main())
        return self.ending

    def stop_when(self, condition, reason):
        async def stop(turn):
            await until(condition)
            turn.stop(reason)

        return self.run(stop)

    @property
    def store(self):
        return self.ports.checkpointer.runs[self.request.id]

    @property
    def results(self):
        return [(entry.status, entry.content) for entry in self.store.entries if isinstance(entry, Result)]

    @property
    def history(self):
        asked = Input(text=self.request.task, files=self.request.files)
        return [*self.request.history, *exchange(asked, list(self.store.entries), self.ending.result)]


class Recorder:
    """The Audit and Delivery ports."""

    def __init__(self):
        self.started, self.steps, self.events, self.endings, self.streamed = [], [], [], [], []

    async def start(self, request):
        self.started.append(request)

    async def step(self, entry):
        self.steps.append(entry)

    async def event(self, name, payload):
        self.events.append((name, payload))

    async def finish(self, ending):
        self.endings.append(ending)

    def output(self, text):
        self.streamed.append(text)


class Files(dict):
    async def read(self, file_id):
        return self[file_id]


class Coded(Adapter):
    """An adapter whose `run` is the given function."""

    def __init__(self, run):
        self.code = run

    async def run(self, run):
        return await self.code(run)


def following(*replies):
    """The plainest adapter's loop, with a list for a model. The last reply repeats."""

    async def loop(run):
        while True:
            made = [entry for entry in run.entries if isinstance(entry, Reply)]
            if made and not made[-1].calls:
                return made[-1].text
            await run.call_tools(open_calls(run.entries))
            await run.before_step()
            line = replies[min(len(made), len(replies) - 1)]
            await run.reply(Reply(text=line) if isinstance(line, str) else Reply(calls=line))

    return loop


def coded(run, *tools, secrets=(), phases=(), **config):
    spec = AgentSpec(phases=phases, runtime_config=RuntimeConfig(**config))
    return Agent(spec, adapter=Coded(run), tools=tools, secrets=secrets)


def builtin(server, name, *tools, secrets=(), env=None, phases=(), **config):
    spec = AgentSpec(model=name, system_prompt="Be useful.", phases=phases, runtime_config=RuntimeConfig(**config))
    return Agent(spec, adapter=BuiltinAdapter(spec, server.env | (env or {})), tools=tools, secrets=secrets)


def tool(name, code, **options):
    """`code` takes the arguments as keywords, and may return an awaitable."""

    async def invoke(arguments):
        value = code(**arguments)
        return await value if hasattr(value, "__await__") else value

    return Tool(name, f"Does {name}.", {"type": "object", "properties": {}}, invoke, **options)


async def until(condition, timeout=30):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "The condition never came true."
        await asyncio.sleep(0.002)


async def forever():
    await asyncio.Event().wait()
