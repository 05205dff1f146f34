from molecule_runtime.adapters.base import Adapter
from molecule_runtime.kernel import Failure, Run


class CommandAdapter(Adapter):
    async def run(self, run: Run) -> str:
        raise Failure("The command runtime cannot run turns yet.")
