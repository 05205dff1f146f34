import asyncio
import sys
from contextlib import suppress

import pytest

from molecule_runtime import runtime_wedge
from molecule_runtime.kernel import Failure, Reason, Stop, Turn
from molecule_runtime.kernel.execution import turn as turn_module
from molecule_runtime.kernel.tool import Pending
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.scripted import call
from tests.molecule_runtime.kit import Work, coded, following, forever, tool, until


@pytest.fixture(autouse=True)
def _healthy():
    yield
    runtime_wedge.reset_for_test()


def raising(error):
    async def adapter(run):
        raise error

    return adapter


def test_a_gentle_stop_lets_the_tool_finish_and_starts_no_new_step():
    going = []
    work = Work(coded(following([call("slow")], "Done."), tool("slow", lambda: until(lambda: going))))

    async def stop(turn):
        await until(lambda: len(work.audit.steps) == 2)
        turn.stop(Reason.SHUTDOWN)
        going.append(1)

    ending = work.run(stop)

    assert (ending.reason, ending.clean, work.store.state) == (Reason.SHUTDOWN, True, "open")
    assert [entry.kind for entry in work.store.entries] == ["reply", "started", "result"]


def test_a_gentle_stop_waits_no_longer_than_the_grace():
    work = Work(coded(following([call("hang")]), tool("hang", forever), stop_grace_seconds=0))

    ending = work.stop_when(lambda: len(work.audit.steps) == 2, Reason.CEILING)

    assert (ending.reason, ending.clean) == (Reason.CEILING, False)


@pytest.mark.parametrize(("reason", "outcome"), [(Reason.SHUTDOWN, Reason.OK), (Reason.CANCELLED, Reason.CANCELLED)])
def test_an_answer_that_arrives_during_a_stop_stands_only_if_the_stop_is_gentle(reason, outcome):
    async def adapter(run):
        run.halt(Stop(reason))
        return "Done."

    assert Work(coded(adapter)).run().reason is outcome


def test_an_answer_made_up_around_a_waiting_call_does_not_stand():
    def child():
        raise Pending

    async def adapter(run):
        reply = await run.reply(Reply(calls=[call("child")]))
        with suppress(Stop):
            await run.call_tools(reply.calls)
        return "The tool failed, but I guess 42."

    for phases in ([], [{"name": "only", "prompt": "Ask."}]):
        work = Work(coded(adapter, tool("child", child, idempotent=True), phases=phases))
        assert (work.run().reason, work.store.head.phases) == (Reason.WAITING, [])


def test_a_cancel_overrules_a_gentle_stop_and_not_the_other_way_round():
    async def stop(turn):
        for reason in (Reason.PAUSED, Reason.CANCELLED, Reason.SHUTDOWN):
            turn.stop(reason)

    work = Work(coded(following("Done.")))

    assert (work.run(stop).reason, work.audit.steps) == (Reason.CANCELLED, [])


def test_a_result_that_comes_after_the_turn_has_ended_is_dropped(monkeypatch):
    monkeypatch.setattr(turn_module, "UNWIND_S", 0.01)

    async def deaf():
        with suppress(asyncio.CancelledError):
            await forever()
        await until(lambda: work.audit.endings)
        return "late"

    async def cancel(turn):
        await until(lambda: len(work.audit.steps) == 2)
        turn.stop(Reason.CANCELLED)
        await until(lambda: len(asyncio.all_tasks()) == 1)

    work = Work(coded(following([call("deaf")]), tool("deaf", deaf)))

    assert not work.run(cancel).clean
    assert work.results == []


def test_a_framework_that_gives_up_on_a_call_does_not_cut_it_short():
    going = []

    async def adapter(run):
        calls = (await run.reply(Reply(calls=[call("slow")]))).calls
        with suppress(TimeoutError):
            await asyncio.wait_for(run.call_tools(calls), 0.01)
        going.append(1)
        return (await run.call_tools(calls))[0].status

    assert Work(coded(adapter, tool("slow", lambda: until(lambda: going)))).run().result == "ok"


def test_the_audit_is_finished_when_the_task_that_runs_the_turn_is_cancelled():
    work = Work(coded(following([call("quick")], [call("hang")]), tool("quick", str), tool("hang", forever)))

    async def main():
        running = asyncio.create_task(Turn(work.agent, work.request, work.ports).run())
        await until(lambda: len(work.audit.steps) == 5)
        running.cancel()
        await running

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(main())

    assert [(ending.reason, ending.tool_calls) for ending in work.audit.endings] == [(Reason.CANCELLED, 1)]


@pytest.mark.parametrize("unwinds", [False, True])
def test_a_runner_outlives_a_cancel_only_if_its_adapter_unwinds(unwinds):
    running = []
    agent = coded(lambda run: running.append(1) or forever())
    agent.unwinds = unwinds

    assert Work(agent).stop_when(lambda: running, Reason.CANCELLED).clean is unwinds


@pytest.mark.parametrize(
    ("adapter", "reason", "detail"),
    [
        (raising(Failure("No such thing.")), Reason.ERROR, "No such thing."),
        (raising(KeyError("k")), Reason.ERROR, "KeyError: 'k'"),
        (raising(ExceptionGroup("tasks", [ValueError("inner")])), Reason.ERROR, "ValueError: inner"),
        (raising(BaseExceptionGroup("", [OSError(), Stop(Reason.UNAVAILABLE, "429")])), Reason.UNAVAILABLE, "429"),
        (raising(asyncio.CancelledError()), Reason.ERROR, "The agent's code was cancelled from within."),
        (lambda run: sys.exit(3), Reason.ERROR, "The agent's code called exit(3)."),
        (lambda run: asyncio.sleep(0), Reason.ERROR, "The adapter returned NoneType, and an answer must be text."),
    ],
)
def test_whatever_an_adapter_does_the_turn_has_an_ending(adapter, reason, detail):
    ending = Work(coded(adapter)).run()

    assert (ending.reason, ending.detail) == (reason, detail)


def test_a_failure_in_a_wedged_process_keeps_the_work_and_condemns_the_runner():
    runtime_wedge.mark_wedged("the handshake timed out")
    runtime_wedge.mark_wedged("an echo of it")
    work = Work(coded(raising(Failure("Cannot connect."))))

    ending = work.run()

    assert (ending.reason, ending.wedge, ending.clean) == (Reason.WEDGED, "the handshake timed out", False)
    assert work.store.state == "open"


def test_a_cleared_wedge_leaves_no_trace():
    runtime_wedge.clear_wedge()
    runtime_wedge.mark_wedged("")
    assert runtime_wedge.is_wedged()
    runtime_wedge.clear_wedge()

    ending = Work(coded(following("Done."))).run()

    assert (ending.wedge, ending.clean, runtime_wedge.is_wedged()) == ("", True, False)
