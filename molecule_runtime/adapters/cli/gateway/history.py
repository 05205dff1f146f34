"""Puts the system prompt and the conversation into the requests of a program, which itself knows only the task."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from molecule_runtime.adapters.cli.dialects.base import Dialect, Json
from molecule_runtime.adapters.cli.gateway.tool_calls import ToolCalls
from molecule_runtime.models.request.conversation import AssistantMessage, Conversation, Message, UserMessage
from molecule_runtime.models.request.prompt import Prompt


class HistoryInserter:
    def __init__(self, dialect: Dialect, model: str, prompt: Prompt, past: Conversation, calls: ToolCalls) -> None:
        self.dialect, self.model, self.prompt = dialect, model, prompt
        messages = [
            replace(m, reply=calls.as_sent(m.reply)) if isinstance(m, AssistantMessage) else m for m in past.messages
        ]
        task = max(n for n, message in enumerate(messages) if message == past.task)
        images = [UserMessage("The attached images:", past.task.files)] if prompt.images_of(past.task) else []
        self.history = self._items(messages[:task])
        # By how many of the model's items precede them: programs move their own items about, but never those.
        self.inserts: defaultdict[int, list[Json]] = defaultdict(list)
        self.inserts[0] = self._items([*images, *messages[task + 1 :]])

    def add_nudge(self, body: Json, text: str) -> None:
        place = sum(map(self.dialect.from_model, body[self.dialect.conversation]))
        self.inserts[place] += self._items([UserMessage(text)])

    def insert_into(self, body: Json) -> Json:
        if self.prompt.system.strip():
            body = self.dialect.add_system_prompt(body, self.prompt.system)
        items: list[Json] = []
        place = 0
        for item in body[self.dialect.conversation]:
            if self.dialect.from_model(item):
                _append(items, self.inserts[place])
                place += 1
            items.append(item)
        _append(items, self.inserts[place])
        first = next(n for n, item in enumerate(items) if item.get("role") == "user")
        items[first:first] = self.history
        return body | {self.dialect.conversation: items}

    def _items(self, messages: Sequence[Message]) -> list[Json]:
        return list(self.dialect.items(replace(self.prompt, messages=messages), self.model))


def _append(items: list[Json], more: list[Json]) -> None:
    """Add items ahead of a closing system message, which Anthropic takes only right before a reply."""
    at = len(items) - (items[-1].get("role") == "system")
    items[at:at] = more
