"""A workflow on real workers."""

import json

import pytest

from delegations import ledger
from delegations.features import approvals, retrying
from delegations.models import Approval
from molecule.console import timeline
from tests.harness import wait_until
from tests.harness.agents import endings, reaches, settled, submit
from tests.harness.cast import create_workspace
from tests.harness.waiting import alive
from workspaces.models import Event
from workspaces.state import status

pytestmark = pytest.mark.slow

CONFIG = "runtime: python\nruntime_config: {entrypoint: 'agent:main', stop_grace_seconds: 1}\n"
AGENT = """
import json, os, time
from pathlib import Path
from molecule_runtime import current_call, step

@step
def act(name):
    folder = Path(os.environ["EFFECTS"])
    with open("diary", "a") as diary, open(folder / "log", "a") as log:
        diary.write(f"{name} ")
        print(json.dumps({"name": name, "pid": os.getpid()}), file=log)
    while name.startswith("hold") and not (folder / name).exists():
        time.sleep(0.02)
    return folder / name

@step
async def publish():
    await current_call().aadd_artifact("diary.txt", diary := Path("diary").read_text())
    return diary

async def main(task, tools):
    if task == "ask":
        return tools.call("delegate_task", workspace="child", task=task)
    if task != "ship":
        return act(task)
    first = act("first")
    act("hold")
    echoed = await tools.acall("delegate_task", workspace="child", task=first.name)
    decision = tools.call("request_approval", action="ship")
    act("last")
    return [echoed, decision["status"], await publish()]
"""


def test_a_workflow_outlasts_a_killed_worker_waits_edits_cancels_and_retries(fleet, effects, tmp_path):
    (tmp_path / "config.yaml").write_text(CONFIG)
    (code := tmp_path / "agent.py").write_text(AGENT)
    fleet.env |= {"MOLECULE_LEASE_S": 3, "MOLECULE_MENDED_CHECK_S": 1, "MOLECULE_WARM_RUNTIMES": "python"}
    worker, _, _ = fleet.worker(), fleet.control(), fleet.beat()
    workspace = create_workspace(config_path=str(tmp_path), secrets={"EFFECTS": str(effects.folder)})
    child = create_workspace("child", workspace)
    job = submit(workspace, "ship")
    runner = effects.wait_for("hold")["pid"]

    worker.kill()
    fleet.worker()
    wait_until(lambda: not alive(runner))
    effects.release("hold")
    approval = wait_until(Approval.objects.first, 60)
    reaches(job, "waiting")
    code.write_text(AGENT.replace('act("hold")', 'act("new")'))
    approvals.decide(approval.id, approved=True, decided_by="Ada")
    assert 'the step act with {"name": "hold"}' in reaches(job, "stuck").error
    code.write_text(AGENT)

    assert json.loads(reaches(job, "completed").result) == ["first", "approved", "first hold last "]
    assert (effects.names, endings(job)[0]) == (["first", "hold", "hold", "last"], "lease_lost")
    shown = [(moment.title, moment.summary) for moment in timeline.timeline(job).moments if moment.step]
    assert shown[:2] == [("act", '{"name": "first"}'), ("act", '{"name": "hold"}')]
    assert Event.objects.filter(delegation_id=job.id, payload__of="step").count() == 4

    assert settled(retrying.retry(job.id, from_step=4)).result == job.result
    assert effects.names[4:] == ["last"]

    endless = submit(workspace, "hold for ever")
    runner = effects.wait_for("hold for ever")["pid"]
    ledger.cancel(endless.id, "enough")
    wait_until(lambda: not alive(runner))

    status.pause(child.id)
    ledger.cancel((parent := reaches(submit(workspace, "ask"), "waiting")).id, "enough")
    status.resume(child.id)
    assert settled(retrying.retry(parent.id)).result == "ask"  # its child, which was cancelled with it, is retried too
