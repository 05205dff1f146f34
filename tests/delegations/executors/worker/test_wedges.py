"""A wedge shows on the workspace at once, whatever the agent does next."""

import os
import signal

from molecule_runtime.scripted import Gate, Say
from tests.harness import alive, wait_until
from tests.harness.agents import endings, reaches, settled, submit, uses

WEDGING = """
from molecule_runtime.runtime_wedge import clear_wedge, mark_wedged

@tool
async def wedge(name: str) -> str:
    "Wedges, and blocks the event loop until the test releases it."
    mark_wedged("no handshake with " + os.environ["KEY"])
    return _hold(name)

@tool
def recover(name: str) -> str:
    "Wedges until the test releases it."
    mark_wedged("for a while")
    _hold(name)
    clear_wedge()
    return "recovered"

@tool
async def arm(name: str) -> str:
    "Wedges at a signal."
    signal.signal(signal.SIGUSR2, lambda *_: mark_wedged("while idle"))
    note(name)
    return "armed"
"""


def test_a_wedge_shows_while_the_loop_is_blocked_and_the_step_under_way_may_finish(platform, make_agent, effects):
    gate = Gate()
    script = [uses("act", "1"), uses("wedge", "2"), uses("act", "3"), Say("done", gate=gate)]
    workspace = make_agent(script, tools=WEDGING, secrets={"KEY": "sk-0123456789"})
    delegation = submit(workspace)
    runner = effects.wait_for("2")["pid"]
    assert reaches(workspace, "degraded", timeout=2).status_reason == "Wedged: no handshake with [secret]"

    effects.release("2")
    wait_until(lambda: not alive(runner))
    gate.open()
    assert endings(settled(delegation)) == ["wedged", "ok"]
    assert effects.names == ["1", "2", "3"]
    assert "held 2" in [entry.content.content for entry in delegation.entries.filter(kind="result")]
    reaches(workspace, "online")


def test_an_idle_runner_degrades_its_workspace_until_a_turn_succeeds(platform, make_agent, effects):
    workspace = make_agent([uses("arm", "a"), "done"], tools=WEDGING)
    settled(submit(workspace))
    os.kill(runner := effects.wait_for("a")["pid"], signal.SIGUSR2)
    assert reaches(workspace, "degraded", timeout=2).sample_error == "while idle"
    wait_until(lambda: not alive(runner))
    assert endings(settled(submit(workspace))) == ["ok"]
    reaches(workspace, "online")


def test_clearing_the_flag_brings_the_workspace_back(platform, make_agent, effects):
    gate = Gate()
    workspace = make_agent([uses("recover", "a"), Say("done", gate=gate)], tools=WEDGING)
    delegation = submit(workspace)
    reaches(workspace, "degraded")
    effects.release("a")
    reaches(workspace, "online")
    gate.open()
    assert settled(delegation).result == "done"
