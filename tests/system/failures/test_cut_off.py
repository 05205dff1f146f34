"""A worker whose connections to Postgres fall silent in the middle of a tool call."""

import pytest

from delegations.models import PeriodicJob
from tests.harness import alive, wait_until
from tests.harness.agents import endings, settled, submit, uses
from tests.molecule_runtime.runner.kit import suspended

pytestmark = pytest.mark.slow


def test_its_runner_is_at_rest_before_another_worker_resumes_and_dies_when_the_lease_is_found_lost(
    fleet, postgres_proxy, make_agent, effects
):
    fleet.env |= {"MOLECULE_LEASE_S": 3, "MOLECULE_WARM_RUNTIMES": "builtin"}
    fleet.worker(**postgres_proxy.env), fleet.beat(), fleet.control()
    delegation = submit(make_agent([uses("spin", "a"), "done"], runtime_config={"stop_grace_seconds": 60}))
    first = effects.wait_for("a")
    pids = [first["pid"], *first["descendants"]]
    wait_until(PeriodicJob.objects.filter(name="recovery").exists)

    postgres_proxy.freeze_all()
    fleet.worker()
    wait_until(lambda: all(map(suspended, pids)))
    assert endings(delegation) == [""]
    effects.wait_for("a", 2)
    assert all(not alive(pid) or suspended(pid) for pid in pids)

    postgres_proxy.thaw()
    wait_until(lambda: not any(map(alive, pids)), 8)


def test_a_silence_that_outlasts_the_lease_cuts_no_call_short_if_nobody_has_taken_over(
    fleet, postgres_proxy, make_agent, effects
):
    fleet.worker(MOLECULE_LEASE_S=2, MOLECULE_WARM_RUNTIMES="builtin", **postgres_proxy.env)
    delegation = submit(make_agent([uses("hold", "a"), "done"]))
    runner = effects.wait_for("a")["pid"]

    postgres_proxy.freeze_all()
    wait_until(lambda: suspended(runner))
    effects.release("a")
    postgres_proxy.thaw()

    assert (endings(settled(delegation)), effects.names) == (["ok"], ["a"])
