"""Agents of the runtime `python`."""

from effects import effect

from molecule_runtime import Model, Tools, step


def loop(task: str, history: list, model: Model, tools: Tools) -> str:
    messages = [*history, task]
    while (reply := model.chat(messages, tools=tools)).calls:
        messages += [reply, *map(tools.run, reply.calls)]
    return reply.text


note = step(effect, name="note")


def notes(task: str) -> list[str]:
    return [note(text) for text in task.split()]
