"""Agents of the runtime `python`."""

from molecule_runtime import Model, Tools


def loop(task: str, history: list, model: Model, tools: Tools) -> str:
    messages = [*history, task]
    while (reply := model.chat(messages, tools=tools)).calls:
        messages += [reply, *map(tools.run, reply.calls)]
    return reply.text
