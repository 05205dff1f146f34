"""The real `molecule-runtime`, on the real platform."""

import json
import stat
import sys
import uuid
from types import SimpleNamespace

import httpx
import pytest

from delegations import ledger
from molecule.stack.address import Address
from tests.delegations.executors.external.kit import external, now
from tests.harness import alive, wait_until
from tests.harness.agents import TOOLS, endings, reaches, settled, submit, uses
from tests.harness.cast import create_workspace
from tests.harness.commands import Shell
from tests.harness.folders import LINES, write
from workspaces.agents import tokens
from workspaces.setup import lifecycle, secrets

# The providers' SDKs take seconds to load at each start, so most tests give the steps in the task itself.
FOLLOWS_A_PLAN = """
import json
from molecule_runtime.adapters import base
from molecule_runtime.kernel.transcript import Call, Reply, open_calls

class Adapter(base.Adapter):
    async def run(self, run):
        await run.call_tools(open_calls(run.entries))
        for tool, arguments in json.loads(run.task)[sum(entry.kind == "reply" for entry in run.entries):]:
            await run.before_step()
            reply = await run.reply(Reply(calls=[Call(id="", name=tool, arguments=json.dumps(arguments))]))
            await run.call_tools(reply.calls)
        return ", ".join(entry.content for entry in run.entries if entry.kind == "result") or "nothing to do"
"""
WEDGING = '''
@tool(idempotent=True)
def wedge(name: str) -> str:
    """Leaves its process unusable."""
    from molecule_runtime import runtime_wedge
    runtime_wedge.mark_wedged("the SDK hangs")
    return "wedged"

@tool
def diary(name: str) -> str:
    """Adds to a file, and reads it."""
    os.system(f"printf {name} >> diary")
    return open("diary").read()

@tool
async def wedge_and_hang(name: str) -> str:
    """The same, and blocks the event loop."""
    from molecule_runtime import runtime_wedge
    runtime_wedge.mark_wedged("the SDK hangs")
    return _hold(name)
'''


def plan(*steps):
    return json.dumps([(tool, {"name": name}) for tool, name in map(str.split, steps)])


THREE_STEPS, DONE = plan("act 1", "hold_again 2", "act 3"), "did 1, held 2, did 3"


@pytest.fixture
def shell(tmp_path):
    shell = Shell(tmp_path, program=(sys.executable, "-m", "molecule_runtime.standalone"))
    yield shell
    shell.close()


@pytest.fixture
def make(platform, db, shell, model, effects):
    def make(config="", parent=None, runtime="echo", **fields):
        folder = shell.home / "agent"
        (folder / "skills/work/scripts").mkdir(parents=True)
        (folder / "skills/work/SKILL.md").write_text("---\nname: work\ndescription: Does the work.\n---\nWork.")
        (folder / "skills/work/scripts/tools.py").write_text(TOOLS + WEDGING)
        (folder / "plans.py").write_text(FOLLOWS_A_PLAN)
        config += f"\nruntime: {runtime}\nmodel: openai:remote\nenv: {{required: [EFFECTS]}}"
        (folder / "config.yaml").write_text(config + "\nruntime_config: {stop_grace_seconds: 0.5}")
        shell.env["ADAPTER_MODULE"] = "plans" if runtime == "echo" else ""
        workspace = external("remote", parent, url="remote://none", secrets=model.env, **fields)
        shell.env |= {"WORKSPACE_ID": str(workspace.id), "PLATFORM_URL": platform.url, "EFFECTS": str(effects.folder)}

        def start(**env):
            process = shell.start("--config-path", folder, **env)
            wait_until(lambda: "is ready" in process.log or not process.running, 120)
            return process

        return SimpleNamespace(workspace=workspace, folder=folder, start=start)

    return make


@pytest.mark.slow
def test_it_starts_with_a_skill_that_has_a_program_and_loads_that_skill(make):
    agent = make()
    write(agent.folder, LINES)
    agent.start()

    assert "- scripts/count.py" in settled(submit(agent.workspace, plan("load_skill lines"))).result


def test_after_kill_9_it_resumes_from_the_last_finished_step(make, shell, effects):
    agent = make()
    steps = plan("diary a", "act 1", "hold_again 2", "act 3", "diary b")
    first, delegation = agent.start(), submit(agent.workspace, steps)
    runner = effects.wait_for("2")["pid"]
    assert stat.S_IMODE((agent.folder / ".auth_token").stat().st_mode) == 0o600

    first.kill()
    wait_until(lambda: not alive(runner))
    effects.release("2")
    agent.start()

    assert settled(delegation).result == f"a, {DONE}, ab"
    assert effects.names == ["1", "2", "2", "3"]
    assert endings(delegation) == ["lease_lost", "ok"]
    assert now(agent.workspace).capabilities["session"]
    assert [skill["id"] for skill in agent.workspace.agent_card["skills"]] == ["work"]


@pytest.mark.slow
def test_running_work_takes_a_changed_global_secret_at_its_next_step(make, effects):
    agent = make()
    agent.start()
    delegation = submit(agent.workspace, THREE_STEPS)
    effects.wait_for("2")
    secrets.store(None, {"REGION": "north"})
    effects.release("2")

    assert (settled(delegation).result, effects.names, endings(delegation)) == (DONE, list("123"), ["restart", "ok"])


@pytest.mark.slow
def test_a_second_copy_dismisses_the_first_and_sigterm_hands_the_turn_back(make, shell, effects):
    agent = make()
    first, delegation = agent.start(), submit(agent.workspace, THREE_STEPS)
    effects.wait_for("2")
    second = agent.start()
    assert first.wait() == 1
    assert "Another copy of this agent has taken over" in first.log

    runner = effects.wait_for("2", 2)["pid"]
    second.terminate()
    assert second.wait() == 0
    assert (now(delegation).status, endings(delegation)) == ("queued", ["lease_lost", "shutdown"])
    assert (now(agent.workspace).status, effects.names, alive(runner)) == ("offline", ["1", "2", "2"], False)


@pytest.mark.slow
def test_it_rides_out_an_outage_in_the_middle_of_a_turn(make, shell, platform, effects, model):
    model.scripts["remote"] = [uses("hold", "1"), uses("act", "2"), "done"]
    agent = make(runtime="builtin")
    address = Address.free()
    web = platform.fleet.web(address.port)
    try:
        process, delegation = agent.start(PLATFORM_URL=address.url), submit(agent.workspace)
        effects.wait_for("1")
        web.kill()
        effects.release("1")
        wait_until(lambda: "cannot be reached" in process.log)
        platform.handles.remove(web)
        web = platform.fleet.web(address.port)
        assert settled(delegation).result == "done"
    finally:
        web.close()
        platform.handles.remove(web)
    assert (effects.names, endings(delegation)) == (["1", "2"], ["ok"])
    assert [asked.step for asked in model.requests] == [0, 1, 2]


@pytest.mark.slow
def test_waiting_wedging_cancelling_and_editing_work_as_in_the_fleet(make, shell, effects):
    boss = create_workspace("boss")
    create_workspace("parrot", boss)
    agent = make(parent=boss)
    process, workspace = agent.start(), agent.workspace
    asking = settled(submit(workspace, json.dumps([("delegate_task", {"workspace": "parrot", "task": "hello"})])))
    assert (asking.result, endings(asking)[0]) == ("hello", "waiting")

    delegation = submit(workspace, plan("spin endlessly"))
    spinning = effects.wait_for("endlessly")
    ledger.cancel(delegation.id)
    wait_until(lambda: not any(map(alive, [spinning["pid"], *spinning["descendants"]])))

    settled(submit(workspace, plan("wedge it")))
    assert reaches(workspace, "degraded").sample_error == "the SDK hangs"

    (agent.folder / "skills/work/scripts/tools.py").write_text("def broken(:")
    wait_until(lambda: workspace.activity.filter(method="reload", summary__contains="tools.py").exists())
    secrets.store(workspace.id, {"EFFECTS": str(elsewhere := shell.home)})
    assert settled(submit(workspace, plan("act still"))).result == "did still"
    assert "still" in (elsewhere / "log").read_text()
    reaches(workspace, "online")

    (agent.folder / "skills/work").rename(agent.folder / "skills/_work")
    wait_until(lambda: now(workspace).agent_card["skills"] == [])

    lifecycle.delete(workspace.id)
    assert process.wait() == 1


@pytest.mark.slow
def test_a_wedge_is_in_the_next_heartbeat_and_the_hung_runner_is_replaced(make, effects):
    agent = make()
    agent.start()
    delegation = submit(agent.workspace, plan("act 1", "wedge_and_hang 2", "act 3"))
    runner = effects.wait_for("2")["pid"]
    assert reaches(agent.workspace, "degraded", timeout=2).sample_error == "the SDK hangs"
    assert (endings(settled(delegation)), effects.names) == (["wedged", "ok"], ["1", "2", "3"])
    assert not alive(runner)
    reaches(agent.workspace, "online")


@pytest.mark.slow
def test_with_an_address_it_serves_a2a_and_yields_at_the_ceiling(make, shell, effects):
    address, boss = Address.free(), create_workspace("boss")
    ceiling = {"native_session_ceiling_seconds": 0.5}
    agent = make(f"a2a: {{port: {address.port}}}", boss, runtime_config=ceiling)
    agent.start(PUBLIC_URL=address.url)
    long = submit(agent.workspace, THREE_STEPS)
    effects.wait_for("2")

    def post(path, body, token):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        return httpx.post(address.url + path, json=body, headers=headers, timeout=60, trust_env=False)

    message = {"role": "user", "messageId": "m", "parts": [{"kind": "text", "text": plan()}]}
    send = {"jsonrpc": "2.0", "id": 1, "method": "message/send", "params": {"message": message}}
    peer, outsider = tokens.issue(boss.id), tokens.issue(create_workspace("outsider").id)
    assert [post("/", send, token).status_code for token in (None, "wrong", outsider)] == [401, 401, 403]
    turn = {"delegation_id": str(long.id), "turn": 1}
    assert [post("/control/checkpoint", turn, token).status_code for token in (None, peer)] == [401, 401]

    task = post("/", send, peer).json()["result"]
    assert agent.workspace.delegations.get(pk=task["id"], source=boss).result == "nothing to do"
    effects.wait_for("2", 2)
    assert post("/control/checkpoint", turn | {"turn": 2}, tokens.inbound_secret(agent.workspace.id)).status_code == 200
    effects.release("2")
    assert (settled(long).result, endings(long)) == (DONE, ["ceiling", "checkpoint", "ok"])
    assert now(agent.workspace).delivery_mode == "push"

    with httpx.Client(base_url=address.url, trust_env=False) as http:
        assert http.get("/.well-known/agent-card.json").status_code == 401
        http.headers["Authorization"] = f"Bearer {peer}"
        card = (answer := http.get("/.well-known/agent-card.json")).json()
        for url in (f"{address.url}/", f"{address.url}/a2a", f"{address.url}/a2a/"):
            again = http.get(f"{url}/.well-known/agent-card.json", headers={"If-None-Match": answer.headers["ETag"]})
            assert (again.status_code, again.headers["Cache-Control"]) == (304, "private, max-age=60")
            assert http.post(f"{url}/", json=send).json()["result"]["id"] == task["id"]
    assert (card["url"], "bearer" in card["securitySchemes"]) == (address.url, True)


@pytest.mark.slow
def test_what_stops_it_from_starting_is_named(make, shell, platform):
    agent = make()

    def complaint(**env):
        process = agent.start(**env)
        assert process.wait() == 1
        return process.log

    assert "EFFECTS is not set" in complaint(EFFECTS="")
    assert now(agent.workspace).status == "offline"
    assert "another workspace" in complaint(WORKSPACE_ID=str(uuid.uuid4()))
    (agent.folder / ".auth_token").unlink()
    assert "has a token already" in complaint()
    admin = platform.fleet.env["ADMIN_TOKEN"]
    assert "nowhere cannot be imported" in complaint(ADAPTER_MODULE="nowhere", ADMIN_TOKEN=admin)
    (agent.folder / "config.yaml").write_text("name: a\nmodel: [")
    assert "config.yaml:2" in complaint()
