"""Runs any Python function as an agent."""

from molecule_runtime.adapters.base import Adapter
from molecule_runtime.kernel import Run


class PythonAdapter(Adapter):
    async def run(self, run: Run) -> str:
        raise NotImplementedError
