import asyncio
import base64
import dataclasses
import datetime
import decimal
import enum
import functools
import json
import os
import sqlite3
import subprocess
import sys
import threading
from pathlib import Path

import httpx
import pydantic
import pytest

from molecule_runtime import OutcomeUnknown, current_call, step
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.transcript import Result
from tests.molecule_runtime.adapters.python.kit import Function


@dataclasses.dataclass
class Point:
    x: int
    tags: tuple = ()


class Order(pydantic.BaseModel):
    at: datetime.datetime
    where: Point


class Colour(enum.Enum):
    RED = 1


class Declined(Exception):
    def __init__(self, *, code):
        super().__init__(f"declined with {code}")
        self.code, self.lock = code, threading.Lock()


@step
def double(number):
    return number * 2


def plain(number, name="n"):
    return f"{name}{number}"


async def later(number):
    return number + 1


class Counter:
    count = 0

    @step
    def add(self, number):
        self.count += number
        return self.count

    @step(name="read")
    async def get(self):
        return self.count


async def every_spelling():
    counter = Counter()
    return [
        double(1),
        step()(plain)(2),
        step(plain)(3),
        step(plain, 4),
        step("named", plain, 5, name="its own "),
        step("bare", lambda: 6),
        step(plain, 7, idempotent=False, timeout=30),
        step("given")(functools.partial(plain, 8))(),
        await step(later)(8),
        await step("awaited", later, 9),
        counter.add(11),
        await counter.get(),
        step(lambda: plain(12)),
        step(functools.partial(plain, 13), timeout=30),
        await step(functools.partial(later, 13)),
    ]


def test_every_spelling_is_a_step_in_a_turn_and_a_plain_call_outside():
    expected = [2, "n2", "n3", "n4", "its own 5", 6, "n7", "n8", 9, 10, 11, 11, "n12", "n13", 14]
    work = Function(every_spelling)

    assert json.loads(work.answer()) == json.loads(work.answer()) == asyncio.run(every_spelling()) == expected
    names = " ".join(entry.name for entry in work.store.entries if isinstance(entry, Result))
    assert names == "double plain plain plain named bare plain given later awaited add read lambda(plain) plain later"


@pytest.mark.parametrize(
    ("function", "answer"),
    [
        (lambda: "", ""),
        (lambda text: text.upper(), "DO IT."),
        (lambda text="none", /, more=1: text, "Do it."),
        (lambda system_prompt, *, task: [task, system_prompt], '["Do it.","Be useful."]'),
        (lambda: Point(1), '{"x":1,"tags":[]}'),
        (lambda: later(1), "2"),
        (double, "Do it.Do it."),
    ],
)
def test_any_function_is_an_entrypoint(function, answer):
    assert Function(function).answer() == answer


@pytest.mark.parametrize(("function", "cause"), [(lambda task, db: 1, "takes db; it may take"), (3, "a function")])
def test_an_entrypoint_that_cannot_be_called_is_mendable(function, cause):
    ending = Function(function).run()

    assert (ending.reason, cause in ending.detail) == (Reason.MENDABLE, True)


def test_code_that_exits_fails_only_its_own_work():
    assert Function(lambda: sys.exit(3)).run().detail == "The agent's code raised SystemExit(3)."


def test_a_value_comes_back_as_it_was():
    moment = datetime.datetime(2030, 1, 2, tzinfo=datetime.UTC)
    values = [(1, [2]), b"\x00\xff", {1: {2}}, "a\x00\ud800", "x" * 200_000, 2**80, float("inf"), None, Colour.RED]
    values += [decimal.Decimal("1.10"), Path("a/b"), Order(at=moment, where=Point(1, ("a",)))]
    seen = []
    work = Function(lambda: seen.append([step("give", values.__getitem__, n) for n in range(len(values))]))

    work.answer()
    work.crashed_after(work.store.entries).answer()

    assert [repr(each) for each in seen] == [repr(values)] * 2


def test_a_secret_in_a_value_is_given_back_but_never_stored_and_may_be_changed(monkeypatch):
    seen = []

    def main():
        key = os.environ["SHOP_KEY"]
        seen.append(step("sign", lambda key: {key: Point(1, (f"Bearer {key}".encode(), Path(key, "a")))}, key))

    monkeypatch.setenv("SHOP_KEY", "old/secret")
    first = Function(main, secrets=["old/secret"])
    first.answer()
    monkeypatch.setenv("SHOP_KEY", "new/secret")
    second = Function(main, secrets=["new/secret"]).crashed_after(first.store.entries)
    second.answer()

    assert seen == [{key: Point(1, (f"Bearer {key}".encode(), Path(key, "a")))} for key in ("old/secret", "new/secret")]
    started, result = second.store.entries
    assert "old" not in f"{started.place.arguments} {result.content} {base64.b64decode(result.value)}"
    assert result.content.count("Bearer ") == 1  # so the bytes are not in base64, where the secret would be


def test_a_secret_that_was_quoted_comes_back_whole(monkeypatch):
    monkeypatch.setenv("SHOP_KEY", key := 'first line\n"second" é')
    work = Function(lambda: str(json.loads(step("read", json.dumps, key)) == key), secrets=[key])

    assert work.answer() == work.answer() == "True"
    assert b"second" not in base64.b64decode(work.store.entries[-1].value)


def test_a_path_in_the_workdir_follows_it():
    @step
    def write():
        return current_call().workdir / "report"

    seen = []
    work = Function(lambda: seen.append(path := write()) or step("use", lambda path: 1, path))

    work.answer()
    work.answer()

    assert (seen[0] != seen[1], seen[1].name, len(work.results)) == (True, "report", 2)


def raised_by(function):
    with pytest.raises(Exception) as caught:  # noqa: PT011
        function()
    return caught.value


@pytest.mark.parametrize(
    ("error", "attribute"),
    [
        (Declined(code=51), "code"),
        (FileNotFoundError(2, "No such file", "a.txt"), "filename"),
        (KeyError("k"), "args"),
        (StopIteration(3), "value"),
        (subprocess.CalledProcessError(3, ["ls"]), "returncode"),
        (raised_by(lambda: json.loads("{")), "pos"),
        (raised_by(b"\xff".decode), "start"),
        (raised_by(Order), "title"),
        (raised_by(httpx.Response(404, request=httpx.Request("GET", "http://shop")).raise_for_status), "args"),
        (ExceptionGroup("both", [Declined(code=1)]), "message"),
    ],
)
def test_an_exception_is_caught_by_its_type_again(error, attribute):
    ran, seen = [], []

    @step
    def fail():
        ran.append(1)
        raise error

    def main():
        try:
            fail()
        except type(error) as caught:
            seen.append((str(caught), getattr(caught, attribute)))

    work = Function(main)
    work.answer()
    work.answer()

    assert (ran, seen) == ([1], [(str(error), getattr(error, attribute))] * 2)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (threading.Lock, "The step make returned a lock that cannot be stored"),
        (lambda: bytes(5 << 20), "Write it to a file"),
        (lambda: later(1), "returned a coroutine"),
    ],
)
def test_a_value_that_cannot_be_stored_is_a_clear_error(function, cause):
    ending = Function(lambda: step("make", function)).run()

    assert (ending.reason, cause in ending.detail) == (Reason.ERROR, True)


def test_a_step_runs_on_its_callers_thread():
    def main():
        database = sqlite3.connect(":memory:")
        return step("ask", lambda: database.execute("select 7").fetchone())

    assert Function(main).answer() == "[7]"


def test_a_step_that_a_crash_cut_short_runs_again_with_its_key():
    keys = []
    work = Function(lambda: step("pay", lambda: keys.append(current_call().idempotency_key)))
    work.answer()

    work.crashed_after(work.store.entries[:1]).answer()

    assert keys == [keys[0]] * 2


def test_one_that_is_not_idempotent_has_an_unknown_outcome_until_a_retry_goes_back():
    paid = []
    pay = step(idempotent=False, name="pay")(lambda: paid.append(1))

    def careful():
        try:
            return pay()
        except OutcomeUnknown:
            return "unknown"

    work = Function(pay)
    work.answer()

    assert "A crash cut pay short" in work.crashed_after(work.store.entries[:1]).run().detail
    assert work.retried().run().reason is Reason.ERROR
    assert (work.deploy(careful).answer(), paid) == ("unknown", [1])
    assert (work.retried(from_step=0).answer(), paid) == ("null", [1, 1])


def test_a_retry_makes_the_step_anew_whose_error_was_not_caught_and_no_other():
    ran, broken = [], [True]

    @step
    def note(text):
        ran.append(text)
        if text == "second" and broken:
            raise ValueError("out of ink")

    @step
    def outer():
        note("first")
        note("second")

    def main():
        try:
            outer()
        except ValueError:
            note("report")
            raise
        note("third")

    work = Function(main)
    assert work.run().detail == work.retried().run().detail == "ValueError: out of ink (in the step note)"
    broken.clear()

    work.retried().answer()
    work.answer()

    assert ran == ["first", "second", "report", "second", "second", "third"]


def test_a_missing_package_in_a_step_is_mendable_and_leaves_no_result():
    work = Function(lambda: step("load", __import__, "no_such_package"))

    assert (work.run().reason, work.results) == (Reason.MENDABLE, [])


def test_a_step_past_its_timeout_raises_and_its_runner_is_replaced():
    released, seen = threading.Event(), []

    async def main():
        for function in (released.wait, asyncio.Event().wait):
            try:
                await step(timeout=0.01)(function)()
            except TimeoutError as error:
                seen.append(str(error))

    ending = Function(main).run()
    released.set()

    assert seen == ["The step wait ran past its timeout of 0.01s."] * 2
    assert (ending.reason, ending.clean) == (Reason.OK, False)
