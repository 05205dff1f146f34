import asyncio
import itertools
import json
import random
import threading
import time
from concurrent import futures
from concurrent.futures import ThreadPoolExecutor

import pytest

from molecule_runtime import step
from molecule_runtime.adapters.python import replay
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.transcript import Result
from tests.molecule_runtime.adapters.python.kit import Function

ran = []
numbers = itertools.count()


@pytest.fixture(autouse=True)
def forget():
    ran.clear()


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(replay, "PATIENCE_S", (0.01, 0.01, 0.1))


def jitter():
    return random.random() / 2000


@step
def draw():
    ran.append("draw")
    return next(numbers)


@step
def use(*things):
    ran.append(things)
    return things


@step
async def adraw():
    await asyncio.sleep(jitter())
    ran.append("draw")
    return next(numbers)


def chain(item):
    time.sleep(jitter())
    return use(item, draw())


async def achain(item):
    await asyncio.sleep(jitter())
    return use(item, await adraw())


def in_a_loop():
    return [chain("same") for _ in range(3)]


def in_a_pool():
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(chain, range(3)))


def in_threads():
    done = {}
    threads = [threading.Thread(target=lambda n=n: done.update({n: chain(n)})) for n in range(3)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    return sorted(done.values())


async def gathered():
    async def one(item):
        await asyncio.sleep(jitter())
        return await asyncio.to_thread(use, item, await adraw())

    return await asyncio.gather(*map(one, range(3)))


async def as_they_end():
    return [use(await each) for each in asyncio.as_completed([asyncio.create_task(adraw()) for _ in range(3)])]


def as_jobs_end():
    with ThreadPoolExecutor() as pool:
        return use(*(job.result() for job in futures.as_completed([pool.submit(draw) for _ in range(3)])))


def nested():
    return [step(chain, n) for n in range(2)]


async def blocking_its_loop():
    return await asyncio.gather(*map(achain, range(3)))


@pytest.mark.parametrize(
    "main", [in_a_loop, in_a_pool, in_threads, gathered, as_they_end, as_jobs_end, nested, blocking_its_loop]
)
def test_after_a_crash_at_any_point_only_the_unfinished_steps_run(main):
    work = Function(main)
    answer, calls = work.answer(), len(ran)
    entries = work.store.entries

    for count in range(1, len(entries) + 1):
        ran.clear()
        finished = [e for e in entries[:count] if isinstance(e, Result) and e.name not in ("chain", "as_completed")]

        again = work.crashed_after(entries[:count]).answer()

        assert len(ran) == calls - len(finished)
        assert [e.content for e in finished if e.content not in again] == []
    assert again == answer


def test_a_call_that_the_code_gave_up_on_is_given_up_again():
    @step
    async def hang():
        ran.append("hang")
        await asyncio.Event().wait()

    async def main():
        try:
            await asyncio.wait_for(hang(), 0.1)
        except TimeoutError:
            return use("instead")

    work = Function(main)
    work.answer()

    assert work.crashed_after(work.store.entries[:-1]).answer() == '["instead"]'
    assert ran == ["hang", ("instead",)]


def recorded():
    return [use("a"), use("b"), use("c")]


def in_a_thread(function):
    def main():
        with ThreadPoolExecutor() as pool:
            return pool.submit(function).result()

    return main


def swallowing():
    for text in "axc":
        try:  # noqa: SIM105
            use(text)
        except BaseException:
            pass


@pytest.mark.parametrize(
    ("changed", "instead"),
    [
        (lambda: [use("a"), draw(), use("b")], "calls the step draw."),
        (lambda: [use("a"), use("x")], 'calls the step use with {"things": ["x"]}.'),
        (lambda: [use("a"), use("c")], 'calls the step use with {"things": ["c"]}.'),
        (lambda: use("a"), "returns."),
        (lambda: use("a")[1], "raises IndexError"),
        (swallowing, "calls the step use"),
        (in_a_thread(lambda: [use("a"), draw()]), "calls the step draw."),
    ],
)
def test_changed_code_stops_before_anything_new_and_goes_on_when_it_is_put_back(impatient, changed, instead):
    work = Function(recorded)
    work.answer()
    ran.clear()
    kept = work.store.entries[:4]

    ending = work.crashed_after(kept).deploy(changed).run()

    assert (ending.reason, ran, work.store.entries) == (Reason.MENDABLE, [], kept)
    assert f'where it had called the step use with {{"things": ["b"]}}, it now {instead}' in ending.detail
    assert (work.deploy(recorded).answer(), ran) == ('[["a"],["b"],["c"]]', [("c",)])


def test_harmless_edits_do_not_stop_it(impatient):
    def before():
        return [step("fetch", lambda url, where: url, url, where={"a": 1, "b": object()}) for url in "xy"]

    @step(name="fetch", timeout=5)
    async def fetch(address, options, retries=3):
        return "another body"

    async def after():
        return [*await asyncio.gather(*(fetch(url, {"b": object(), "a": 1}) for url in "xy")), use("new")]

    work = Function(before)
    work.answer()

    assert json.loads(work.deploy(after).answer()) == ["x", "y", ["new"]]


def test_a_retry_goes_back_to_a_step_and_may_differ_from_there():
    work = Function(recorded)
    work.answer()

    work.retried(from_step=1).deploy(lambda: [use("a"), use("x")]).answer()

    assert ran == [("a",), ("b",), ("c",), ("x",)]


def test_many_equal_steps_are_not_taken_for_a_loop():
    work = Function(lambda: len([use("same") for _ in range(120)]), config={"max_steps": 2})

    assert (work.answer(), work.answer(), len(ran)) == ("120", "120", 120)
