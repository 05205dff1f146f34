"""Loads the model library in the process that runners are forked from."""

import asyncio
from contextlib import aclosing

from molecule_runtime.kernel.transcript import Result
from molecule_runtime.models import catalogue, providers
from molecule_runtime.models.library import connections
from molecule_runtime.models.request.conversation import AssistantMessage, Message, UserMessage
from molecule_runtime.models.request.prompt import Prompt
from molecule_runtime.models.session import connect
from molecule_runtime.scripted import Say, ScriptedModel, call
from molecule_runtime.tools.about_run import RUN_TOOLS


def warm_up() -> None:
    """Play an exchange over each protocol against a scripted model.

    The SDKs import modules and build validators as they first need them. Left to each runner, that would take longer
    than all the rest of its first turn, and none of that memory would be shared.
    """
    connections.preload()
    catalogue.window("openai:any")
    with ScriptedModel([Say("Once.", [call(RUN_TOOLS[0].name)], thinking="Hmm."), "Done."]) as server:
        for prefix in ("anthropic", "openai-responses", "openai-chat"):
            asyncio.run(_exchange(providers.endpoint(f"{prefix}:scripted", server.env)))


async def _exchange(endpoint: providers.Endpoint) -> None:
    async with aclosing(connect(endpoint, {}, {})) as client:
        messages: list[Message] = [UserMessage("Hello.")]
        for _ in range(2):
            reply = await client.ask(Prompt("Be brief.", messages, RUN_TOOLS), lambda _: None)
            messages.append(
                AssistantMessage(reply, [Result(id=each.id, name=each.name, content="") for each in reply.calls])
            )
