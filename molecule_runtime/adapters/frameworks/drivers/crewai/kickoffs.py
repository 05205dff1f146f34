"""Gives the task to the first crew, flow or agent that is kicked off, and takes the answer from the last."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from crewai import Agent, Crew, CrewOutput
from crewai.flow.async_feedback import HumanFeedbackPending
from crewai.flow.conversational import ConversationMessage
from crewai.flow.runtime import Flow
from crewai.utilities.agent_utils import is_inside_event_loop
from pydantic_core import to_jsonable_python

from molecule_runtime.adapters.frameworks import history
from molecule_runtime.adapters.frameworks.drivers.crewai import flows, inputs
from molecule_runtime.adapters.frameworks.drivers.crewai.turn import Turn, current, scope, set_to
from molecule_runtime.adapters.frameworks.patching import hook
from molecule_runtime.adapters.frameworks.steps import Steps
from molecule_runtime.kernel import Failure

KINDS = (Crew, Agent, Flow)

_nested: ContextVar[bool] = ContextVar("nested", default=False)


def kick_off(turn: Turn, subject: Any, defaults: Mapping[str, Any] | None = None) -> str:
    """Run a crew, a flow or an agent on the task, and return its answer."""
    turn.task_given = False
    if isinstance(subject, Agent):
        return as_text(subject.kickoff(history.messages(turn.steps.run)))
    subject.stream = False  # it would only run while somebody reads it
    if isinstance(subject, Flow) and subject._is_conversational_enabled():
        said = [message for message in history.messages(turn.steps.run)[:-1] if message["role"] != "tool"]
        subject.state.messages = [
            ConversationMessage(role=m["role"], content=m["content"]) for m in said if m["content"]
        ]
        turn.task_given = True
        return as_text(subject.handle_turn(turn.steps.run.task))
    subject.kickoff(defaults)
    return turn.answer or ""


def as_text(output: Any) -> str:
    if isinstance(output, str):
        return output
    if isinstance(output, list) and output and all(isinstance(each, CrewOutput) for each in output):
        return "\n\n".join(map(as_text, output))
    if isinstance(raw := getattr(output, "raw", None), str):
        return raw
    return json.dumps(to_jsonable_python(output, fallback=str), ensure_ascii=False)


def state_as_text(flow: Any) -> str:
    return as_text({name: value for name, value in dict(flow._state).items() if name != "id"})


class Kickoff:
    """One call of `kickoff`, or of an async twin."""

    def __init__(self, subject: Any) -> None:
        self.turn, self.subject, self.outermost = current.get(), subject, not _nested.get()
        self.first = self.outermost and not self.turn.task_given
        self.turn.task_given |= self.first

    def inputs(self, given: Mapping[str, Any] | None) -> Mapping[str, Any] | None:
        """Return the inputs to use. A later kickoff that shares one with the first gets what the first got."""
        turn, own = self.turn, dict(given or {})
        if self.first:
            if isinstance(self.subject, Crew):
                used = inputs.of_crew(turn, self.subject, own | turn.first_values("inputs", own) if own else {})
                turn.crew = self.subject
            else:
                used = inputs.of_flow(turn, self.subject, own)
            turn.replaced = {name: (value, used[name]) for name, value in own.items()}
            return used
        if not (self.outermost and given):
            return given
        return own | {name: new for name, (old, new) in turn.replaced.items() if name in own and own[name] == old}

    def batch(self, given: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return inputs.of_batch(self.turn, self.subject, given) if self.first else given

    def messages(self, given: Any) -> Any:
        return history.messages(self.turn.steps.run) if self.first else given

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            with set_to(_nested, True):
                yield
        except Exception as error:
            self.turn.error = error if self.outermost else self.turn.error
            raise
        finally:
            scope.get().resumed()

    def finished(self, output: Any) -> Any:
        if isinstance(output, HumanFeedbackPending):
            self.turn.error = Failure("A feedback provider has paused the flow. Without one, the sender is asked.")
            raise self.turn.error
        if self.outermost:
            empty = isinstance(self.subject, Flow) and (output is None or output == "")
            self.turn.answer, self.turn.error = state_as_text(self.subject) if empty else as_text(output), None
        return output


@hook(Crew, "kickoff")
def _crew(steps: Steps, original: Any, crew: Any, inputs: Any = None, *args: Any, **kwargs: Any) -> Any:
    if crew.stream:  # it calls itself again
        return original(crew, inputs, *args, **kwargs)
    with (kickoff := Kickoff(crew)).running():
        return kickoff.finished(original(crew, kickoff.inputs(inputs), *args, **kwargs))


@hook(Crew, "akickoff")
async def _async_crew(steps: Steps, original: Any, crew: Any, inputs: Any = None, *args: Any, **kwargs: Any) -> Any:
    if crew.stream:
        return await original(crew, inputs, *args, **kwargs)
    with (kickoff := Kickoff(crew)).running():
        return kickoff.finished(await original(crew, kickoff.inputs(inputs), *args, **kwargs))


@hook(Crew, "kickoff_for_each")
def _batch(steps: Steps, original: Any, crew: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
    if crew.stream:  # each runs only when it is read
        return original(crew, inputs, *args, **kwargs)
    with (kickoff := Kickoff(crew)).running():
        return kickoff.finished(original(crew, kickoff.batch(inputs), *args, **kwargs))


@hook(Crew, "kickoff_for_each_async")
@hook(Crew, "akickoff_for_each")
async def _async_batch(steps: Steps, original: Any, crew: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
    if crew.stream:
        return await original(crew, inputs, *args, **kwargs)
    with (kickoff := Kickoff(crew)).running():
        return kickoff.finished(await original(crew, kickoff.batch(inputs), *args, **kwargs))


@hook(Flow, "kickoff_async")
async def _flow(steps: Steps, original: Any, flow: Any, inputs: Any = None, *args: Any, **kwargs: Any) -> Any:
    if flow.stream or not flows.is_the_users(flow):
        return await original(flow, inputs, *args, **kwargs)
    with (kickoff := Kickoff(flow)).running(), flows.recording(kickoff.turn, flow, inputs := kickoff.inputs(inputs)):
        return kickoff.finished(await original(flow, inputs, *args, **kwargs))


@hook(Agent, "kickoff")
def _agent(steps: Steps, original: Any, agent: Any, messages: Any, *args: Any, **kwargs: Any) -> Any:
    if is_inside_event_loop():  # it returns the coroutine of its twin
        return original(agent, messages, *args, **kwargs)
    with (kickoff := Kickoff(agent)).running():
        return kickoff.finished(original(agent, kickoff.messages(messages), *args, **kwargs))


@hook(Agent, "kickoff_async")
async def _async_agent(steps: Steps, original: Any, agent: Any, messages: Any, *args: Any, **kwargs: Any) -> Any:
    with (kickoff := Kickoff(agent)).running():
        return kickoff.finished(await original(agent, kickoff.messages(messages), *args, **kwargs))


@hook(Crew, "_interpolate_inputs")
def _interpolate(steps: Steps, original: Any, crew: Any, given: dict[str, Any]) -> None:
    """Check the inputs only now, since the crew's own callbacks may have added some."""
    if crew is not current.get().crew:
        original(crew, given)
        return
    inputs.check_filled(crew, given)
    untold = steps.run.history and crew.tasks and "task" not in inputs.placeholders(crew)
    original(crew, given)
    if untold:
        crew.tasks[0].description += f"\n\n{history.as_text(steps.run)}"
