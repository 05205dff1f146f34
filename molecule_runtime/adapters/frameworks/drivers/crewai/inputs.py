"""Decides which inputs of a crew or a flow the task fills."""

import inspect
import json
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

from molecule_runtime.adapters.frameworks import history
from molecule_runtime.adapters.frameworks.drivers.crewai.turn import Turn
from molecule_runtime.kernel import Failure
from molecule_runtime.text import json_object

USUAL = ("task", "topic", "query", "question", "prompt", "request", "message", "input", "subject", "text", "idea")
PAYLOAD = "crewai_trigger_payload"
_PLACEHOLDER = re.compile(r"\{([A-Za-z_][\w-]*)}", re.ASCII)
_OF_TIME = re.compile(r"(^|_)(year|month|date|datetime|day|today|time|timestamp|now|id)$", re.IGNORECASE)
_STATE_KEY = re.compile(r"""state(?:\[|\.get\()["'](\w+)""")


def placeholders(crew: Any) -> list[str]:
    texts = [text for task in crew.tasks for text in (task.description, task.expected_output, task.output_file)]
    texts += [text for agent in crew.agents for text in (agent.role, agent.goal, agent.backstory)]
    return list(dict.fromkeys(_PLACEHOLDER.findall(" ".join(filter(None, texts)))))


def of_crew(turn: Turn, crew: Any, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Fill a crew's main placeholder with the task, or several from JSON. With none, its first task gets it."""
    run, names = turn.steps.run, placeholders(crew)
    inputs = {**defaults, "task": history.as_text(run)}
    if not names and crew.tasks:
        crew.tasks[0].description += "\n\n{task}"
    if given := _given(turn, {*names, *defaults}, refuse=any(name not in inputs for name in names)):
        return inputs | given
    unfilled = [name for name in names if name not in inputs]
    texts = [name for name, value in defaults.items() if name in names and isinstance(value, str)]
    candidates = ["task"] if "task" in names else unfilled if len(unfilled) == 1 else [*unfilled, *texts]
    main = _chosen(turn) or _main(candidates) or next(iter(unfilled), "task")
    if main == "task" and names and "task" not in names:  # it has only such as `current_year`
        crew.tasks[0].description += "\n\n{task}"
    return inputs if main == "task" else inputs | {main: run.task}


def of_batch(turn: Turn, crew: Any, own: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the inputs of `kickoff_for_each`: the task's list of objects, or else the code's, each with the task."""
    run = turn.steps.run
    with suppress(ValueError, RecursionError):
        if isinstance(given := json.loads(run.task), list) and given and all(isinstance(each, dict) for each in given):
            return [{"task": run.task, **next(iter(own), {}), **each} for each in given]
    if crew.tasks and "task" not in placeholders(crew):
        crew.tasks[0].description += "\n\n{task}"
    return [{"task": history.as_text(run), **each} for each in own]


def check_filled(crew: Any, inputs: Mapping[str, Any]) -> None:
    names = placeholders(crew)
    if missing := sorted(name for name in names if name not in inputs):
        wanted = ", ".join(f'"{name}": "..."' for name in names if name != "task")
        raise Failure(f"This crew needs the inputs {', '.join(missing)}: send them as a JSON object, {{{wanted}}}.")


def of_flow(turn: Turn, flow: Any, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Fill the main field of a flow's state with the task, or several from a JSON object."""
    steps, state = turn.steps, flow._state
    fields = {**defaults, **{name: value for name, value in dict(state).items() if name not in defaults}}
    if isinstance(state, dict):
        if given := json_object(steps.run.task):
            return {**defaults, **given}
        fields |= {name: None for name in _keys_read(flow) if name in USUAL and name not in fields}
    elif given := _given(turn, fields.keys() - {"id"}):
        return {**defaults, **given}
    texts = [name for name, value in fields.items() if isinstance(value, str) or (value is None and name in USUAL)]
    main = _chosen(turn) or _main([name for name in texts if name in defaults]) or _main(texts)
    if not (main or isinstance(state, dict)):
        warning = "The flow's state has no field for the task's text, which is not used. Send a JSON object of fields."
        steps.block_on(turn.warn(warning))
        return dict(defaults)
    if not main:
        warning = "The flow names no field for the task's text. It can read it as self.state['task']."
        steps.block_on(turn.warn(warning))
    elif not (_chosen(turn) or main in defaults or _usual([main])):
        warning = f"The task's text went into the field {main}. To choose another, set runtime_config.main_input."
        steps.block_on(turn.warn(warning))
    return {**defaults, main or "task": steps.run.task}


def _given(turn: Turn, known: Collection[str], *, refuse: bool = False) -> dict[str, Any]:
    """Return the task if it is a JSON object of inputs. One that names none is text, unless inputs are lacking."""
    given = json_object(turn.steps.run.task) or {}
    unknown = [name for name in given if name not in (*known, "task", PAYLOAD)]
    if len(unknown) == len(given) and not refuse:
        return {}
    if unknown:
        warning = f"These are none of its inputs: {', '.join(unknown)}. It has {', '.join(sorted(known))}."
        turn.steps.block_on(turn.warn(warning))
    return given


def _chosen(turn: Turn) -> str:
    return str(getattr(turn.steps.run.spec.runtime_config, "main_input", ""))


def _main(names: Collection[str]) -> str:
    return _usual(names) or next((name for name in names if not _OF_TIME.search(name)), "")


def _usual(names: Collection[str]) -> str:
    """Return the name that is most like a main input's, such as `topic` or `user_query`."""
    return next((name for usual in USUAL for name in names if name.lower().rpartition("_")[2] == usual), "")


def _keys_read(flow: Any) -> Iterable[str]:
    """List the keys that the code of a flow takes from a state that is a plain dictionary."""
    for method in flow._methods.values():
        with suppress(OSError, TypeError):
            yield from _STATE_KEY.findall(inspect.getsource(method))
