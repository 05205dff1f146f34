"""Turns a task into a graph's input, and its last state into the answer."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, get_args

from langchain_core.messages import convert_to_messages
from pydantic_core import to_json

from molecule_runtime.text import json_object

TASK_KEYS = ("input", "user_input", "user_message", "user_query", "question", "query", "task", "topic", "prompt")
ANSWER_KEYS = ("structured_response", "answer", "output", "result")
PROJECT_ANSWER_KEYS = ("final_answer", "final_report", "final_response", "response", "report")


def input_for(graph: Any, task: str, conversation: Callable[[], list[Any]], *, project: bool) -> Any:
    """Return the input. Only of a project, which was not written for us, are more fields guessed by their names."""
    parsed = json_object(task)
    if (builder := getattr(graph, "builder", None)) is None:  # a function of the functional API
        return task if parsed is None else parsed
    channels = builder.schemas[builder.input_schema]
    if "__root__" in channels:  # the state is a plain dict, whose fields are not known
        return {"input": task, "messages": convert_to_messages(conversation())} if parsed is None else parsed
    texts = [name for name, channel in channels.items() if _is_text(getattr(channel, "typ", None))]
    named = [name for name in TASK_KEYS if project and name in texts]
    if "messages" in channels:
        given = parsed if project and parsed and parsed.keys() <= channels.keys() else dict.fromkeys(named[:1], task)
        messages = given.get("messages") or conversation()
        return given | {"messages": convert_to_messages(messages if isinstance(messages, list) else [messages])}
    if parsed is not None and (not parsed or parsed.keys() & channels.keys()):
        return parsed
    return dict.fromkeys([*named, *(texts if project else ()), *channels][:1], task)


def answer_in(state: Any, *, project: bool) -> str:
    if not isinstance(state, dict):
        return text(state)
    for key in ANSWER_KEYS:
        if state.get(key) is not None and (state[key] != "" or not project):
            return text(state[key])
    last = _last_message(state.get("messages"), project=project)
    if last and not (project and (last.type == "human" or not last.text)):
        return str(last.text)
    if not project:
        return text(state)
    rest = {name: value for name, value in state.items() if name != "messages" or (value and not last)}
    named = [rest[key] for key in PROJECT_ANSWER_KEYS if rest.get(key)]
    lone = [value for value in rest.values() if len(rest) == 1 and isinstance(value, str)]
    return text([*named, *lone, rest][0]) if rest else ""


def _last_message(messages: Any, *, project: bool) -> Any:
    """Return it, or None if the field holds something else, such as the lines of a log."""
    with suppress(ValueError, NotImplementedError, TypeError, LookupError):
        if not (project and isinstance(messages[-1], str)):
            return convert_to_messages([messages[-1]])[0]
    return None


def text(value: Any) -> str:
    return value if isinstance(value, str) else to_json(value, fallback=str).decode()


def _is_text(kind: Any) -> bool:
    return kind is str or set(get_args(kind)) == {str, type(None)}
