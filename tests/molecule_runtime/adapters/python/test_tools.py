import asyncio
import threading
from contextlib import suppress

from molecule_runtime import ToolError, step
from molecule_runtime.adapters.python import adapter, execution
from molecule_runtime.kernel import Reason
from molecule_runtime.kernel.tool import Pending
from tests.molecule_runtime.adapters.python.kit import Function
from tests.molecule_runtime.kit import tool, until


class Children:
    def __init__(self):
        self.asked, self.answers = set(), {}
        self.tool = tool("delegate_task", self.delegate, idempotent=True)

    def delegate(self, task):
        self.asked.add(task)
        if task not in self.answers:
            raise Pending("waits")
        return self.answers[task]


def test_code_gets_all_that_a_tool_returned_and_its_error():
    def main(tools):
        try:
            tools.call("missing")
        except ToolError as error:
            return [len(tools.call("read", name="a")["a"]), str(error).partition(".")[0]]

    work = Function(main, tool("read", lambda name: {name: "x" * 200_000}))

    assert work.answer() == work.answer() == '[200000,"There is no tool named missing"]'


def test_a_wait_ends_the_turn_whatever_the_code_catches():
    children, ran = Children(), []

    @step
    def ask(tools):
        with suppress(BaseException):
            return tools.call("delegate_task", task="a")
        return "made up"

    def main(tools):
        try:
            return ask(tools)
        except Exception:
            ran.append("except")
        finally:
            step("tidy", ran.append, "finally")

    work = Function(main, children.tool)
    ending = work.run()
    assert (ending.reason, ending.clean, ran, work.results) == (Reason.WAITING, True, [], [])
    children.answers["a"] = "A"

    assert (work.answer(), ran) == ("A", ["finally"])


def test_code_that_will_not_unwind_is_left_to_the_end_of_its_runner(monkeypatch):
    monkeypatch.setattr(adapter, "UNWIND_S", 0.01)
    released = threading.Event()

    def main(tools):
        try:
            tools.call("delegate_task", task="a")
        finally:
            released.wait()

    ending = Function(main, Children().tool).run()
    released.set()

    assert (ending.reason, ending.clean) == (Reason.WAITING, False)


def test_other_strands_come_to_rest_before_a_wait_ends_the_turn():
    children = Children()

    @step(idempotent=False)
    async def prepare():
        await until(lambda: children.asked)
        await asyncio.sleep(0.1)  # longer than the strands have to settle
        return "b"

    async def main(tools):
        async def second():
            return await tools.acall("delegate_task", task=await prepare())

        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(each) for each in (tools.acall("delegate_task", task="a"), second())]
        return [task.result() for task in tasks]

    work = Function(main, children.tool)
    assert (work.run().reason, children.asked) == (Reason.WAITING, {"a", "b"})
    children.answers |= {"a": "A", "b": "B"}

    assert work.answer() == '["A","B"]'


def test_a_blocking_wait_in_async_code_lets_a_running_step_finish():
    children, begun = Children(), []

    @step
    async def slow():
        begun.append(1)
        await until(lambda: children.asked)

    async def main(tools):
        running = asyncio.create_task(slow())
        await until(lambda: begun)
        return tools.call("delegate_task", task="a"), await running

    work = Function(main, children.tool)

    assert (work.run().reason, work.results) == (Reason.WAITING, [("ok", "null")])


def test_a_wait_that_the_code_gives_up_does_not_end_the_turn(monkeypatch):
    monkeypatch.setattr(execution, "SETTLE_S", 0.15)
    children = Children()

    async def main(tools):
        asking = asyncio.create_task(tools.acall("delegate_task", task="a"))
        await until(lambda: children.asked)
        await asyncio.sleep(0.005)
        asking.cancel()
        await asyncio.sleep(0.2)  # past the time at which a wait would have ended it

    work = Function(main, children.tool)

    assert (work.answer(), [status for status, _ in work.results]) == ("null", ["unknown"])


def test_a_step_that_is_not_idempotent_cannot_wait():
    def main(tools):
        return step("once", lambda: tools.call("delegate_task", task="a"), idempotent=False)

    ending = Function(main, Children().tool).run()

    assert "The step once is not idempotent, so it cannot wait for delegate_task" in ending.detail


def test_a_step_waits_for_its_approval_and_a_denial_outlasts_a_retry():
    class Person:
        decisions, shown = {}, []

        async def review(self, call, key):
            self.shown.append(call.arguments)
            if call.parsed["amount"] not in self.decisions:
                raise Pending("waits")
            return self.decisions[call.parsed["amount"]]

    paid, person = [], Person()
    pay = step(needs_approval=True, name="pay")(lambda amount: paid.append(amount))
    work = Function(lambda: [pay(5), pay(500)], ports={"approver": person})
    assert (work.run().reason, person.shown) == (Reason.WAITING, ['{"amount": 5}'])
    person.decisions |= {5: "", 500: "too much"}
    assert "too much" in work.run().detail
    person.decisions[500] = ""

    assert ("too much" in work.retried().run().detail, paid) == (True, [5])
