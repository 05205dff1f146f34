from molecule_runtime.adapters.base import Adapter
from molecule_runtime.kernel import Run


class EchoAdapter(Adapter):
    """Answers with its input: for smoke tests and benchmarks."""

    async def run(self, run: Run) -> str:
        return run.task
