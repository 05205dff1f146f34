import asyncio
import itertools

import pytest

from molecule_runtime.kernel import Reason, Stop
from molecule_runtime.kernel.execution.critic import DefaultCritic
from molecule_runtime.kernel.transcript import Call, Nudge, PhaseDone, Reply, Result
from molecule_runtime.scripted import call
from tests.molecule_runtime.kit import Work, coded, following, forever, tool


class Watched:
    """A critic, and a clock that only the test moves."""

    def __init__(self, max_steps=50, idle_timeout=600, **limits):
        self.now, self.fresh = 0, itertools.count()
        self.critic = DefaultCritic(max_steps=max_steps, idle_timeout=idle_timeout, clock=lambda: self.now, **limits)

    def step(self, *results, seconds=0):
        """A reply with one call for each result (by default a new one); then the critic's advice."""
        results = results or [str(next(self.fresh))]
        self.now += seconds
        self.critic.observe(Reply(calls=[Call(id=str(n), name="look") for n in range(len(results))]))
        for n, content in enumerate(results):
            self.critic.observe(Result(id=str(n), name="look", content=content))
        return self.critic.advise()

    def left_at(self, now):
        self.now = now
        return self.critic.limit()[:2]


def test_silence_runs_the_clock_down_and_steps_output_and_tool_starts_wind_it_up():
    run = Watched(idle_timeout=10)
    assert run.left_at(9) == (1, Reason.IDLE)
    run.critic.observe()
    assert run.left_at(18) == (1, Reason.IDLE)
    run.step()
    assert run.left_at(27) == (1, Reason.IDLE)
    run.critic.allow("call", None)
    assert run.left_at(37) == (0, Reason.IDLE)


@pytest.mark.parametrize("timeout", [3, 900])
def test_a_tools_own_timeout_replaces_the_idle_timeout_while_it_runs(timeout):
    run = Watched(idle_timeout=10)
    run.critic.allow("call", timeout)
    run.now = 2
    run.critic.observe()

    assert run.left_at(timeout) == (0, Reason.IDLE)
    assert f"its timeout of {timeout}s" in run.critic.limit().detail
    run.critic.settle("call")
    assert (run.left_at(timeout), run.critic.advise()) == ((10, Reason.IDLE), "")


def test_a_patient_call_does_not_cover_for_a_hung_one_beside_it():
    run = Watched(idle_timeout=10)
    run.critic.allow("patient", 900)
    run.critic.allow("hung", None)

    assert run.left_at(10) == (0, Reason.IDLE)


def test_half_the_idle_timeout_in_silence_earns_one_nudge():
    run = Watched(idle_timeout=10)

    assert ["silent" in run.step(seconds=seconds) for seconds in (4, 5, 9)] == [False, True, False]


def test_a_slow_start_earns_no_nudge():
    run = Watched(idle_timeout=10)
    run.now = 9
    run.critic.observe()

    assert run.critic.advise() == ""


def test_the_same_call_with_the_same_result_is_nudged_and_then_killed():
    run = Watched()
    assert ["keep calling look" in run.step("same") for _ in range(5)] == [False, False, True, False, False]

    with pytest.raises(Stop, match="called look 6 times") as stopped:
        run.step("same")
    assert stopped.value.reason is Reason.KILLED


def test_two_calls_in_turn_are_a_circle_too():
    run = Watched()
    for result in "ababababab":
        run.step(result)

    with pytest.raises(Stop, match="called look 6 times"):
        run.step("a")


def test_new_results_a_fan_out_and_a_repeat_beside_new_work_are_no_circle():
    run = Watched()
    advice = [run.step() for _ in range(10)] + [run.step(*["same"] * 10)]

    assert set(advice + [run.step("same", f"new {n}") for n in range(10)]) == {""}


def test_each_phase_may_make_the_same_call():
    run = Watched()
    for phase in range(8):
        assert run.step("same") == ""
        run.critic.observe(PhaseDone(name=str(phase), output=""))


def test_a_resume_forgets_neither_the_repeats_nor_the_nudge():
    first, second = Watched(), Watched()
    nudge = [first.step("same") for _ in range(3)][-1]
    repeat = [Reply(calls=[Call(id="0", name="look")]), Result(id="0", name="look", content="same")]
    second.critic.recall([*repeat * 3, Nudge(text=nudge), *repeat * 2])

    assert second.critic.advise() == ""
    with pytest.raises(Stop):
        second.step("same")


def test_an_advancing_run_is_told_to_finish_and_gets_up_to_twice_its_steps():
    run = Watched(max_steps=10)
    assert [n for n in range(1, 20) if "Finish up" in run.step()] == [8]

    with pytest.raises(Stop, match="limit of 20 steps"):
        run.step()


def test_a_run_that_repeats_itself_gets_no_more_steps():
    run = Watched(max_steps=2)
    run.step("same")

    with pytest.raises(Stop, match="limit of 2 steps"):
        run.step("same")


@pytest.mark.parametrize(("seconds_left", "limit"), [(None, 200), (130, 130), (0, 100)])
def test_an_advancing_run_gets_up_to_twice_its_time_and_none_past_the_deadline(seconds_left, limit):
    run = Watched(timeout=100, seconds_left=seconds_left)
    advice = [run.step(seconds=35) for _ in range(5)]

    assert run.left_at(limit) == (0, Reason.TIMEOUT)
    assert ["Finish up" in nudge for nudge in advice] == [False, False, True, False, False]


def test_neither_streaming_nor_repeating_earns_more_time():
    run = Watched(timeout=100)
    run.step("same")
    run.step("same", seconds=90)
    run.critic.observe()

    assert run.left_at(100) == (0, Reason.TIMEOUT)


def test_a_hung_turn_is_stopped_and_resumes_from_its_last_step():
    hung = []

    async def adapter(run):
        if not run.entries:
            await run.reply(Reply(text="Halfway."))
            hung.append(1)
            await forever()
        return run.entries[0].text

    run = Watched(idle_timeout=3)
    work = Work(coded(adapter), ports={"critic": run.critic})
    run.critic.clock = lambda: 3 * len(hung)

    assert (work.run().reason, work.ending.detail, work.store.state) == (Reason.IDLE, "no progress for 3s", "open")
    run.critic.observe()
    assert work.run().result == "Halfway."


@pytest.mark.parametrize(
    ("config", "options", "reason"),
    [
        ({"idle_timeout_seconds": 0.05}, {}, Reason.IDLE),
        ({}, {"timeout": 0.05}, Reason.IDLE),
        ({"timeout": 0.05}, {}, Reason.TIMEOUT),
    ],
)
def test_the_configured_limits_stop_a_real_turn(config, options, reason):
    assert Work(coded(following([call("hang")]), tool("hang", forever, **options), **config)).run().reason is reason


def test_a_slow_turn_that_streams_is_left_alone():
    run = Watched(idle_timeout=3)

    async def adapter(turn):
        for _ in range(10):
            run.now += 2
            assert turn.critic.limit().seconds > 0
            await asyncio.sleep(0)
            turn.output()
        return "Done."

    assert Work(coded(adapter), ports={"critic": run.critic}).run().result == "Done."


def test_a_turn_in_a_circle_stores_its_nudge_and_is_killed_with_the_cause():
    work = Work(coded(following([call("look")]), tool("look", str)))

    ending = work.run()

    assert (ending.reason, ending.tool_calls, work.store.state) == (Reason.KILLED, 6, "failed")
    assert "called look 6 times" in ending.detail
    assert sum(isinstance(entry, Nudge) for entry in work.store.entries) == 1
