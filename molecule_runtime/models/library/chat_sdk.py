"""OpenAI's client, with `chat_servers` between it and the library."""

from typing import Any

import openai

from molecule_runtime.models.chat_servers import Chunks
from molecule_runtime.models.conversation import Said, wire_id
from molecule_runtime.models.prompt import Prompt
from molecule_runtime.models.providers import Endpoint


class ChatSdk(openai.AsyncOpenAI):
    """Makes one request at a time."""

    _chunks: Chunks
    _details: dict[str, Any]  # by the id of a reply's first call

    def begin(self, prompt: Prompt, endpoint: Endpoint) -> Chunks:
        """Prepare for the request of this prompt. Returns what will read its stream."""
        replies = [message.reply for message in prompt.messages if isinstance(message, Said)]
        self._details = {
            wire_id(reply.calls[0].id, endpoint.vendor): reply.native["reasoning_details"]
            for reply in replies
            if reply.calls and reply.model == endpoint.model and "reasoning_details" in reply.native
        }
        self._chunks = Chunks()
        return self._chunks

    async def _prepare_options(self, options: Any) -> Any:
        for message in options.json_data["messages"] if self._details else ():
            if (calls := message.get("tool_calls")) and calls[0]["id"] in self._details:
                message["reasoning_details"] = self._details[calls[0]["id"]]
        return await super()._prepare_options(options)

    def _process_response_data(self, *, data: Any, cast_to: Any, response: Any) -> Any:
        return super()._process_response_data(data=self._chunks.even(data), cast_to=cast_to, response=response)
