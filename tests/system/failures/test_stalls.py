"""Workers that are alive but take no messages, and those that only look like it."""

import os
import signal
import time

import pytest
import redis

from delegations.models import Turn, Worker
from tests.harness import alive, wait_until
from tests.harness.agents import endings, settled, submit, uses

pytestmark = pytest.mark.slow
STALL_S = 3


def test_a_stalled_worker_is_reported_hands_its_turns_on_and_exits(fleet, make_agent, effects, admin_client):
    fleet.env |= {"MOLECULE_STALL_S": STALL_S, "MOLECULE_LEASE_S": 600, "MOLECULE_LOG_FORMAT": "json"}
    stalling = {"DJANGO_SETTINGS_MODULE": "tests.system.failures.stalling"}
    worker, control = fleet.worker(**stalling), fleet.control(**stalling)
    script = [uses("act", "1"), uses("hold_again", "2"), "done"]
    delegation = submit(make_agent(script, runtime_config={"stop_grace_seconds": 0.5}))
    worker.wait_ready(), control.wait_ready()
    effects.wait_for("2")
    descendants = worker.descendants()

    for handle in (worker, control):
        os.kill(handle.pid, signal.SIGUSR2)

    for handle in (worker, control):
        assert handle.wait() == os.EX_SOFTWARE
        assert '"worker.stalled"' in handle.log
    wait_until(lambda: not any(map(alive, descendants)))
    stalled = Worker.objects.exclude(stalled_at=None)
    assert sorted(row.name.partition("-")[0] for row in stalled) == ["control", "turns"]
    assert not Worker.objects.live().exists()
    front_page = admin_client.get("/admin/").text
    assert all(row.name in front_page for row in stalled)

    effects.release("2")
    worker.restart()
    assert endings(settled(delegation, 90)) == ["shutdown", "ok"]
    assert effects.names == ["1", "2", "2"]


def test_a_worker_that_is_idle_full_frozen_or_without_redis_has_not_stalled(fleet, make_workspace):
    fleet.env["MOLECULE_STALL_S"] = STALL_S
    full = fleet.worker(1)
    submit(make_workspace(runtime="command", runtime_config={"command": "sleep", "args": ["600"]}))
    wait_until(Turn.objects.open().exists, 90)
    idle, frozen = fleet.worker(), fleet.control()
    idle.wait_ready(), frozen.wait_ready()

    def none_exits_for_longer_than_a_stall():
        until = time.monotonic() + 1.5 * STALL_S
        wait_until(lambda: time.monotonic() > until)
        assert all(handle.running and "has taken no message" not in handle.log for handle in (full, idle, frozen))

    frozen.freeze()
    none_exits_for_longer_than_a_stall()
    frozen.thaw()
    with redis.Redis.from_url(fleet.servers.valkey.url) as valkey:
        assert valkey.keys("_kombu.binding.probes*") == []
    with fleet.valkey_down():
        none_exits_for_longer_than_a_stall()
    none_exits_for_longer_than_a_stall()
    assert settled(submit(make_workspace()), 60).status == "completed"
