"""Runs a function as a `python` agent in this process."""

from types import SimpleNamespace

from molecule_runtime.adapters.python.adapter import PythonAdapter
from molecule_runtime.agent import Agent
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.in_memory import InMemoryCheckpoints
from molecule_runtime.kernel.rewinding import Rewound, rewind
from molecule_runtime.kernel.transcript import parse_entry
from molecule_runtime.spec import AgentSpec, RuntimeConfig
from tests.molecule_runtime.kit import Work


class Function(Work):
    def __init__(self, function, *tools, task="Do it.", secrets=(), model="", config=None, **request):
        spec = AgentSpec(
            runtime="python", model=model, system_prompt="Be useful.", runtime_config=RuntimeConfig(**config or {})
        )
        super().__init__(Agent(spec, adapter=PythonAdapter(spec), tools=tools, secrets=secrets), task, **request)
        self.deploy(function)

    def deploy(self, function):
        self.agent.adapter.entrypoint = SimpleNamespace(load=lambda: function, name="agent:main")
        return self

    def answer(self):
        ending = self.run()
        assert (ending.reason, ending.detail) == (Reason.OK, "")
        return ending.result

    def crashed_after(self, entries):
        """Leave only these entries, as they would be read from a database."""
        return self._with(Rewound(dict(enumerate(parse_entry(e.model_dump(mode="json")) for e in entries)), set()))

    def retried(self, from_step=None):
        rewound, old = rewind(self.store.entries, from_step), self.request
        new_id = f"{old.id}+"
        self.request = old.model_copy(update={"id": new_id, "retry": rewound.retry(new_id, old.id, old.retry)})
        return self._with(rewound)

    def _with(self, rewound):
        self.ports.checkpointer.runs[self.request.id] = InMemoryCheckpoints(list(rewound.kept.values()), rewound.head)
        return self
