import asyncio
from collections import Counter

import pytest

from molecule_runtime.kernel import Reason, Stop
from molecule_runtime.kernel.in_memory import InMemoryCheckpointer, InMemoryCheckpoints
from molecule_runtime.kernel.tool import Pending, current_call
from molecule_runtime.kernel.transcript import Call, Reply, Result, open_calls
from molecule_runtime.scripted import call
from molecule_runtime.spec import Phase
from tests.molecule_runtime.kit import Work, coded, following, forever, tool, until

SCRIPT = ([call("pay", to="a"), call("look", at="b")], [call("pay", to="c")], "Done.")
WRITES = 9  # three replies, and a start and a result for each of three calls
PHASES = [Phase(name="first", prompt="Begin."), Phase(name="second", prompt="End.")]


class Crashing(InMemoryCheckpoints):
    """Loses its run at one write, just before or just after that write is durable."""

    def __init__(self, at, durable, error=None):
        super().__init__()
        self.at, self.durable, self.error = at, durable, error or Stop(Reason.LEASE_LOST)

    async def save(self, entry, head):
        if len(self.entries) != self.at:
            return await super().save(entry, head)
        self.at = None
        if self.durable:
            await super().save(entry, head)
        raise self.error


def on(store, agent):
    work = Work(agent)
    work.ports.checkpointer.runs[work.request.id] = store
    return work


@pytest.mark.parametrize("durable", [False, True])
@pytest.mark.parametrize(
    ("phases", "at"), [*(([], at) for at in range(WRITES)), *((PHASES, at) for at in range(2 * WRITES + 2))]
)
def test_a_crash_at_any_write_repeats_no_finished_step(phases, at, durable):
    paid, looked = Counter(), Counter()
    tools = (
        tool("pay", lambda to: paid.update([current_call().idempotency_key])),
        tool("look", lambda at: looked.update([current_call().idempotency_key]), idempotent=True),
    )
    work = on(Crashing(at, durable), coded(following(*SCRIPT), *tools, phases=phases))
    assert work.run().reason is Reason.LEASE_LOST
    before, rounds = list(work.store.entries), len(phases) or 1
    assert (len(before), work.store.state) == (at + durable, "open")

    assert (work.run().result, work.store.state) == ("Done.", "completed")

    entries = work.store.entries
    assert entries[: len(before)] == before
    assert sum(isinstance(entry, Reply) for entry in entries) == 3 * rounds
    results = [entry for entry in entries if isinstance(entry, Result)]
    assert len({result.id for result in results}) == len(results) == 3 * rounds
    assert set(paid.values()) == {1}
    assert len(paid) >= sum(result.name == "pay" and result.status == "ok" for result in results)
    assert len(looked) == rounds
    assert {result.status for result in results if result.name == "look"} == {"ok"}
    assert work.store.head.entries == len(entries)


def test_a_call_cut_short_has_an_unknown_outcome_and_is_not_run_again():
    paid = []
    work = Work(coded(following([call("pay")], "Done."), tool("pay", lambda: paid.append(1) or forever())))
    assert not work.stop_when(lambda: paid, Reason.CRASHED).clean

    assert work.run().result == "Done."

    assert paid == [1]
    assert [status for status, _ in work.results] == ["unknown"]


def test_an_idempotent_call_runs_again_with_the_same_key_and_other_work_gets_another():
    keys = []

    def charge():
        keys.append(current_call().idempotency_key)
        return forever() if len(keys) == 1 else "charged"

    agent = coded(following([Call(id="same", name="charge")], "Done."), tool("charge", charge, idempotent=True))
    work = Work(agent)
    work.stop_when(lambda: keys, Reason.CRASHED)
    work.run()
    Work(agent).run()

    assert work.results == [("ok", "charged")]
    assert keys[0] == keys[1] != keys[2]


def test_asking_again_for_a_call_that_always_crashes_is_no_progress():
    tries = []
    work = Work(coded(following([call("poison")]), tool("poison", lambda: tries.append(1) or forever())))
    steps = []
    for turn in range(3):
        work.stop_when(lambda turn=turn: len(tries) > turn, Reason.CRASHED)
        steps.append(work.store.head.steps)
    assert steps == [1, 1, 1]


def test_a_waiting_call_lets_its_neighbours_finish_and_is_asked_again_later():
    answers, slow_runs = [], []

    def child():
        if not answers:
            raise Pending("for the child")
        return answers[0]

    async def slow():
        await until(lambda: len(work.store.entries) == 3)
        slow_runs.append(1)

    tools = tool("child", child, idempotent=True), tool("slow", slow)
    work = Work(coded(following([call("child"), call("slow")], "Done."), *tools))
    ending = work.run()
    assert (ending.reason, ending.detail, ending.clean) == (Reason.WAITING, "for the child", True)
    answers.append("42")

    assert work.run().result == "Done."
    assert (work.results, slow_runs) == ([("ok", "null"), ("ok", "42")], [1])


@pytest.mark.parametrize("at", range(3))
def test_a_store_that_fails_keeps_the_work_for_a_later_turn(at):
    paid = []
    agent = coded(following([call("pay")], "Done."), tool("pay", lambda: paid.append(1)))
    work = on(Crashing(at, durable=False, error=OSError("disk full")), agent)

    ending = work.run()

    assert (ending.reason, ending.detail) == (Reason.UNAVAILABLE, "could not store a step: OSError: disk full")
    assert (work.run().result, paid) == ("Done.", [1])


def test_a_lost_lease_stops_a_framework_that_swallows_everything():
    async def stubborn(run):
        await asyncio.gather(run.reply(Reply(text="one")), return_exceptions=True)
        await asyncio.gather(run.reply(Reply(text="two")), return_exceptions=True)
        return "All is well."

    work = on(Crashing(0, durable=False), coded(stubborn))

    assert (work.run().reason, work.store.entries, work.store.state) == (Reason.LEASE_LOST, [], "open")


def test_a_lease_lost_at_the_very_end_is_still_audited():
    class Lost(InMemoryCheckpoints):
        async def complete(self):
            raise Stop(Reason.LEASE_LOST)

    work = on(Lost(), coded(following("Done.")))

    assert work.run().reason is Reason.LEASE_LOST
    assert work.audit.endings == [work.ending]


def test_a_cancel_during_a_write_waits_for_it():
    writing = []

    class Slow(InMemoryCheckpoints):
        async def save(self, entry, head):
            writing.append(asyncio.Event())
            await writing[0].wait()
            await super().save(entry, head)

        async def fail(self):
            self.state = f"failed after {len(self.entries)}"

    async def adapter(run):
        try:
            await run.reply(Reply(text="Done."))
        finally:
            asyncio.get_running_loop().call_later(0.01, writing[0].set)

    work = on(Slow(), coded(adapter))

    assert work.stop_when(lambda: writing, Reason.CANCELLED).reason is Reason.CANCELLED
    assert work.store.state == "failed after 1"


def test_a_store_that_cannot_begin_leaves_the_run_not_durable(caplog):
    class Broken(InMemoryCheckpointer):
        async def begin(self, request):
            raise OSError("no disk")

    assert Work(coded(following("Done.")), ports={"checkpointer": Broken()}).run().result == "Done."
    assert "is not durable" in caplog.text


def test_a_checkpoint_from_a_newer_version_is_refused_by_name():
    store = InMemoryCheckpoints()
    store.head.format = 99

    assert "format 99" in on(store, coded(following("Done."))).run().detail


def test_framework_state_and_session_id_reach_the_next_turn():
    async def adapter(run):
        if not run.entries:
            await run.save_state({"node": "a"}, session_id="s-1")
            raise Stop(Reason.CHECKPOINT)
        return f"{run.journal.head.session_id} {[entry.data for entry in run.entries] == [{'node': 'a'}]}"

    work = Work(coded(adapter))
    work.run()

    assert work.run().result == "s-1 True"


def test_call_ids_that_are_missing_or_used_before_are_replaced():
    twins = [Call(id="0", name="count"), Call(id="0", name="count"), Call(id="", name="count")]
    numbers = iter(range(6))
    work = Work(coded(following(twins, twins, "Done."), tool("count", lambda: next(numbers))))

    work.run()

    assert [content for _, content in work.results] == list("012345")
    assert open_calls(work.store.entries) == []


def test_stored_bytes_grow_linearly_with_the_steps():
    def stored(steps):
        numbers = iter(range(steps))
        loop = following(*[[call("read")]] * steps, "Done.")
        work = Work(coded(loop, tool("read", lambda: f"{next(numbers):1000}"), max_steps=1000))
        assert work.run().result == "Done."
        return sum(len(entry.model_dump_json()) for entry in work.store.entries)

    assert stored(200) / stored(100) == pytest.approx(2, rel=0.05)
