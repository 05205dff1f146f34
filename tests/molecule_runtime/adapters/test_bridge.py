import asyncio

import pytest
from a2a.helpers import get_message_text, new_text_message, new_text_part
from a2a.server.tasks import TaskUpdater

from molecule_runtime.adapters import registry
from molecule_runtime.adapters.bridge import Bridge
from molecule_runtime.agent import Agent
from molecule_runtime.kernel import Ports, Reason, Request, Turn
from molecule_runtime.kernel.in_memory import InMemoryCheckpointer
from molecule_runtime.kernel.transcript import Input, Reply
from molecule_runtime.spec import AgentSpec, RuntimeConfig

SPEC = AgentSpec(model="openai:m", system_prompt="Be brief.")


class Adapter:
    """As one is written for the Molecule AI platform, and its own executor."""

    async def setup(self, config):
        self.configs = [*getattr(self, "configs", []), config]

    async def create_executor(self, config):
        return self

    async def execute(self, context, queue):
        earlier = [get_message_text(m) for m in context.current_task.history] if context.current_task else []
        await queue.enqueue_event(new_text_message("|".join([*earlier, context.get_user_input()])))

    async def cancel(self, context, queue):
        self.cancelled = context.task_id


def agent_that(act):
    foreign = Adapter()
    foreign.execute = lambda context, queue: act(TaskUpdater(queue, context.task_id, context.context_id))
    return Agent(SPEC, adapter=Bridge(SPEC, foreign))


def run(agent, **request):
    return asyncio.run(Turn(agent, Request(**{"task": "Hello"} | request)).run())


def test_a_foreign_adapter_is_set_up_once_and_sees_the_conversation():
    spec = SPEC.model_copy(update={"runtime_config": RuntimeConfig(adapter_module=__name__)})
    agent = Agent(spec, adapter=registry.load(spec))

    assert run(agent).result == "Hello"
    assert run(agent, task="c", history=[Input(text="a"), Reply(text="b")]).result == "a|b|c"
    assert [(c.model, c.system_prompt) for c in agent.adapter.foreign.configs] == [("openai:m", "Be brief.")]


def test_the_chunks_of_an_artifact_make_the_answer():
    async def act(task):
        await task.start_work()
        await task.add_artifact([new_text_part("Good ")], artifact_id="a")
        await task.add_artifact([new_text_part("day")], artifact_id="a", append=True)
        await task.complete()

    assert run(agent_that(act)).result == "Good day"


def test_a_request_for_input_is_the_answer():
    assert run(agent_that(lambda task: task.requires_input(new_text_message("Which one?")))).result == "Which one?"


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda task: task.failed(new_text_message("Out of paper.")), "Out of paper."),
        (lambda task: task.reject(), "REJECTED"),
        (lambda task: task.start_work(), "without finishing"),
        (lambda task: asyncio.sleep(0), "without a message"),
    ],
)
def test_a_task_that_did_not_complete_is_a_failure(act, cause):
    ending = run(agent_that(act))
    assert ending.reason is Reason.ERROR
    assert cause in ending.detail


def test_a_cancel_reaches_the_executor():
    async def act(task):
        turn.stop(Reason.CANCELLED)
        await asyncio.Future()

    turn = Turn(agent := agent_that(act), Request(task="Wait.", id="the-task"))

    assert asyncio.run(turn.run()).reason is Reason.CANCELLED
    assert agent.adapter.foreign.cancelled == "the-task"


def test_a_stored_answer_is_not_worked_out_again():
    async def act(task):
        executed.append(task)
        await task.complete(new_text_message("Done."))

    executed, ports, request = [], Ports(checkpointer=InMemoryCheckpointer()), Request(task="Once.")
    assert [asyncio.run(Turn(agent_that(act), request, ports).run()).result for _ in range(2)] == ["Done."] * 2
    assert len(executed) == 1


def test_a_dry_run_does_not_reach_the_executor():
    ending = run(agent_that(lambda task: task.complete()), dry_run=True)
    assert (ending.reason, ending.detail[:8]) == (Reason.ERROR, "dry_run:")
