"""What a deploy's check asks of a framework's adapter."""

import pytest

from molecule_runtime.conformance import OnBench
from molecule_runtime.conformance.bench import Job
from molecule_runtime.kernel import Reason, Request
from tests.molecule_runtime.adapters.extras.frameworks import enter

pytestmark = pytest.mark.xdist_group("langgraph")


class TestLoading(OnBench):
    runtime = "langgraph"

    @pytest.mark.parametrize(
        ("entrypoint", "reason", "detail"),
        [
            ("graphs:own", Reason.OK, ""),
            ("graphs:absent", Reason.MENDABLE, "has no absent"),
            ("absent:graph", Reason.MENDABLE, "cannot be imported"),
        ],
    )
    def test_the_entrypoint_is_imported_and_not_run(self, bench, entrypoint, reason, detail):
        enter(bench, entrypoint)
        ending = Job(bench, Request(task="", load_only=True)).resume().wait()
        assert (ending.reason, detail in ending.detail, bench.model.requests) == (reason, True, [])
