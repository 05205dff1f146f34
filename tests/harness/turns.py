"""The test in the place of a worker and its runner."""

import uuid

from delegations.executors.operations import perform
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.models import Delegation
from molecule_runtime.kernel.ending import Ending, Reason
from molecule_runtime.runner import remote
from tests.harness.agents import submit


def claim(workspace):
    return Lease.claim(workspace.id, "test")


def start(workspace, **terms):
    submit(workspace, **terms)
    return claim(workspace)


def end(lease, reason=Reason.OK, **fields):
    end_turn(lease.delegation.id, lease.number, Ending(reason=reason, **fields))
    return fresh(lease)


def fresh(lease):
    return Delegation.objects.get(pk=lease.delegation.id)


def use(lease, tool, key="", /, **arguments):
    """What a runner would be told: `{"value": …}`, `{"failure": …}`, `{"pending": …}` or `{"stop": …}`."""
    args = {"name": tool, "arguments": arguments, "key": key or str(uuid.uuid4())}
    return remote.answer(lambda: perform(lease, "call_tool", args))


def ask(lease, workspace, key=""):
    return use(lease, "delegate_task", key, workspace=workspace.name, task="work")


def offered(lease):
    return {tool["name"] for tool in perform(lease, "offer", {})["tools"]}
