"""A function that runs the agents of two SDKs between steps of its own."""

import agents
import pydantic_ai
from effects import effect

from molecule_runtime import step

note = step(effect, name="note")
writer = pydantic_ai.Agent("openai-chat:writer")
editor = agents.Agent("editor", model="editor")


@writer.tool_plain
def look_up() -> str:
    """Look it up."""
    return note("tool")


async def main(task: str) -> str:
    draft = await writer.run(note(task))
    edited = await agents.Runner.run(editor, draft.output)
    return note(edited.final_output)
