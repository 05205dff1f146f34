"""Configuration folders on disk, and agents that call the tools they are told to."""

import asyncio
import textwrap

from molecule_runtime.adapters.base import Adapter
from molecule_runtime.agent import Agent
from molecule_runtime.config import load_spec
from molecule_runtime.kernel import Request, Turn
from molecule_runtime.kernel.transcript import Reply

# A skill as other tools have them: a program, with a module and a file that it needs.
LINES = {
    "skills/lines/SKILL.md": "---\nname: lines\ndescription: Counts lines.\n---\nRun `python scripts/count.py FILE`.",
    "skills/lines/references/unit.txt": "lines",
    "skills/lines/scripts/units.py": """
        from pathlib import Path
        UNIT = (Path(__file__).parents[1] / "references/unit.txt").read_text()
    """,
    "skills/lines/scripts/count.py": "import sys, units\nprint(len(open(sys.argv[1]).readlines()), units.UNIT)",
}


def crafts(count):
    """Skills of 10 kB each."""
    text = "---\ndescription: Use for jobs of kind {0}.\n---\n" + "Step of craft {0}. " * 600
    return {f"skills/craft-{n}/SKILL.md": text.format(n) for n in range(count)}


def write(folder, files):
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else textwrap.dedent(content).lstrip("\n").encode())
    return folder


def skill(name, source, **helpers):
    scripts = {"tools": "from molecule_runtime import current_call, tool\n" + textwrap.dedent(source), **helpers}
    files = {f"skills/{name}/scripts/{stem}.py": text for stem, text in scripts.items()}
    return {f"skills/{name}/SKILL.md": f"Use {name}.", **files}


class Caller(Adapter):
    """Makes the calls of each step side by side. A step that is a function runs between two others."""

    def __init__(self, steps):
        self.steps, self.results, self.tools = steps, [], {}

    async def run(self, run):
        self.tools = await run.tools()
        for step in self.steps:
            if callable(step):
                await asyncio.to_thread(step)
            else:
                reply = await run.reply(Reply(calls=step if isinstance(step, list) else [step]))
                self.results += await run.call_tools(reply.calls)
        return "done"

    @property
    def contents(self):
        return [result.content for result in self.results]


def turn(source, *steps, request=None, ports=None):
    """Run one turn of the agent that a folder, a spec or a list of tools makes."""
    tools = source if isinstance(source, list) else []
    spec = source if hasattr(source, "skills") else load_spec("" if source is tools else source).spec
    caller = Caller(steps)
    agent = Agent(spec, adapter=caller, tools=tools)
    caller.ending = asyncio.run(Turn(agent, request or Request(task="Work."), ports).run())
    return caller
