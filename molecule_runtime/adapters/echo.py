from molecule_runtime.adapters.base import Adapter, Capabilities
from molecule_runtime.kernel import Run


class EchoAdapter(Adapter):
    """Answers with its input: for smoke tests and benchmarks."""

    capabilities = Capabilities(history=False)

    async def run(self, run: Run) -> str:
        return run.task
