"""Puts what CrewAI and a project would ask at a terminal to the sender of the work, as a step that waits."""

import builtins
from typing import Any

from crewai.core.providers.human_input import SyncHumanInputProvider
from crewai.flow.async_feedback import ConsoleProvider
from crewai.flow.runtime import Flow

from molecule_runtime.adapters.frameworks.drivers.crewai.kickoffs import as_text
from molecule_runtime.adapters.frameworks.drivers.crewai.turn import aborting, current, scope
from molecule_runtime.adapters.frameworks.loops import on_a_thread
from molecule_runtime.adapters.frameworks.patching import hook
from molecule_runtime.adapters.frameworks.steps import Steps, as_json
from molecule_runtime.kernel import Failure
from molecule_runtime.kernel.transcript import Call
from molecule_runtime.text import json_object

ASKING = "request_input"
ACCEPT = "ok"  # for the empty line, since an answer cannot be empty


def ask(steps: Steps, question: str) -> str:
    """Return the answer. Until there is one, raises the `Stop` that ends the turn."""
    if ASKING not in steps.tools:
        raise Failure(f"The agent's code asks a person, and nobody can answer the questions of this work: {question}")
    call = Call(id="", name=ASKING, arguments=as_json({"question": question}))
    result = steps.block_on(steps.call_tool(call, scope.get().lane))
    if result.status != "ok":
        raise Failure(f"{result.content} The question was: {question}")
    return result.content


def _review(steps: Steps, output: Any, request: str) -> str:
    with aborting():
        return ask(steps, f"{as_text(output)}\n\n{request}").strip()


@hook(builtins, "input")
def _input(steps: Steps, original: Any, prompt: object = "") -> str:
    """Answer with the task if the code does not have it yet, or with the values of a JSON object, one by one."""
    turn = current.get()
    if not turn.task_given:
        turn.task_given = True
        given = (json_object(steps.run.task) or {"": steps.run.task}).values()
        turn.typed = [value if isinstance(value, str) else as_json(value) for value in given]
    if turn.typed:
        return turn.typed.pop(0)
    return ask(steps, str(prompt).strip() or "The agent waits for a line of input.")


@hook(Flow, "_request_human_feedback")
def _flow_feedback(steps: Steps, original: Any, flow: Any, message: str, output: Any, **_: Any) -> str:
    return _review(steps, output, message)


@hook(ConsoleProvider, "request_feedback")
def _console_feedback(steps: Steps, original: Any, provider: Any, context: Any, flow: Any) -> str:
    return _review(steps, context.method_output, context.message)


@hook(ConsoleProvider, "request_input")
def _console_input(steps: Steps, original: Any, provider: Any, message: str, *_: Any, **__: Any) -> str:
    return builtins.input(message).strip()


@hook(SyncHumanInputProvider, "handle_feedback")
def _task_feedback(steps: Steps, original: Any, provider: Any, answer: Any, context: Any) -> Any:
    """Revise a task that has `human_input` until its result is accepted."""
    while feedback := _verdict(steps, answer):
        context.messages.append(context._format_feedback_message(feedback))
        answer = context._invoke_loop()
    context.ask_for_human_input = False
    return answer


@hook(SyncHumanInputProvider, "handle_feedback_async")
async def _async_task_feedback(steps: Steps, original: Any, provider: Any, answer: Any, context: Any) -> Any:
    while feedback := await on_a_thread(_verdict)(steps, answer):
        context.messages.append(context._format_feedback_message(feedback))
        answer = await context._ainvoke_loop()
    context.ask_for_human_input = False
    return answer


def _verdict(steps: Steps, answer: Any) -> str:
    feedback = _review(steps, answer.output, f'Answer "{ACCEPT}" to accept this, or say what to change.')
    return "" if feedback.lower().strip('."!') == ACCEPT else feedback
