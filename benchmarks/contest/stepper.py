"""An agent that does nothing but store steps."""

from benchmarks.course import STEPS, payload
from molecule_runtime.adapters import base
from molecule_runtime.kernel import Run
from molecule_runtime.kernel.transcript import Reply, Usage


class Adapter(base.Adapter):
    async def run(self, run: Run) -> str:
        for _ in range(STEPS):
            await run.before_step()
            await run.reply(Reply(text=payload(), usage=Usage(input_tokens=1000, output_tokens=500)))
        return "done"
