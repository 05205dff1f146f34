from molecule_runtime.adapters.base import Adapter
from molecule_runtime.kernel import Failure, Run


class BuiltinAdapter(Adapter):
    async def run(self, run: Run) -> str:
        raise Failure("The builtin runtime cannot run turns yet.")
