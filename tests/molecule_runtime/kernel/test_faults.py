"""Which kind a fault is, wherever in a turn it is raised; and what a recorded decision does to a call."""

import errno

import httpx
import openai
import pytest

from molecule_runtime.adapters.base import Capabilities
from molecule_runtime.kernel import Failure, Mendable, Reason
from molecule_runtime.kernel.transcript import Call
from molecule_runtime.scripted import Fault, call
from tests.molecule_runtime.kit import Work, builtin, coded, following, tool


def raising(error):
    def code(*_):
        raise error

    return code


def of_the_sdk(status):
    response = httpx.Response(status, json={"error": {"message": "Why."}}, request=httpx.Request("POST", "http://m"))
    return openai.APIStatusError("Why.", response=response, body=None)


@pytest.mark.parametrize(
    ("error", "reason", "local"),
    [
        (of_the_sdk(503), Reason.UNAVAILABLE, False),
        (of_the_sdk(401), Reason.MENDABLE, False),
        (Mendable("The licence has run out."), Reason.MENDABLE, False),
        (ModuleNotFoundError("No module named 'house'"), Reason.MENDABLE, True),
        (OSError(errno.ENOSPC, "No space left on device"), Reason.MENDABLE, True),
        (of_the_sdk(400), Reason.ERROR, False),
        (FileNotFoundError("orders.csv"), Reason.ERROR, False),
        (Failure("No such order."), Reason.ERROR, False),
    ],
)
def test_an_adapters_error_is_one_of_three_kinds(error, reason, local):
    work = Work(coded(raising(error)))
    ending = work.run()
    assert (ending.reason, bool(ending.cause and ending.cause.local)) == (reason, local)
    assert work.store.state == ("failed" if reason is Reason.ERROR else "open")


@pytest.mark.parametrize("error", [of_the_sdk(503), ImportError("house")])
def test_no_fault_makes_an_adapter_without_steps_start_over(error):
    agent = coded(raising(error))
    agent.adapter.capabilities = Capabilities(resume="none")
    assert Work(agent).run().reason is Reason.ERROR


@pytest.mark.parametrize(("idempotent", "reason", "results"), [(True, Reason.MENDABLE, 0), (False, Reason.OK, 1)])
def test_a_tool_that_lacks_a_package_waits_only_if_it_may_run_again(idempotent, reason, results):
    lacking = tool("use", raising(ImportError("house")), idempotent=idempotent)
    work = Work(coded(following([call("use")], "Done."), lacking))
    assert (work.run().reason, len(work.results)) == (reason, results)


@pytest.mark.parametrize(("status", "shared_by_keys"), [(503, True), (402, False)])
def test_a_cause_is_shared_by_all_that_would_meet_the_same_fault(server, status, shared_by_keys):
    server.script, server.key = [Fault(status, retry_after=600)], ""
    calls = [("one", "key-a"), ("two", "key-a"), ("one", "key-b")]
    agents = [builtin(server, f"openai:{name}", env={"OPENAI_API_KEY": key}) for name, key in calls]
    first, other_model, other_key = (Work(agent).run().cause for agent in agents)
    assert (first == other_model, first == other_key) == (True, shared_by_keys)


def test_an_approved_call_runs_with_the_arguments_that_were_approved():
    class Approved:
        async def reviewed(self, key):
            return Call(id="", name="pay", arguments='{"amount": 10}')

        async def review(self, call, key):
            return ""

    agent = coded(following([call("pay", amount=9000)], "Done."), tool("pay", lambda amount: f"paid {amount}"))
    work = Work(agent, ports={"decisions": Approved(), "approver": Approved()})
    work.run()
    assert work.results == [("ok", "paid 10")]
