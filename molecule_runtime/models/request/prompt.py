"""What one model call is given, in no provider's form."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from molecule_runtime.kernel.tool import Tool
from molecule_runtime.models.request.conversation import Message, UserMessage
from molecule_runtime.models.request.images import Image

BYTES_A_TOKEN = 3  # on the low side, so that a conversation is compacted before it fills the window
IMAGE_TOKENS = 1500
FRAME_BYTES = 16  # around each message


@dataclass(frozen=True)
class Prompt:
    system: str
    messages: Sequence[Message]
    tools: Sequence[Tool] = ()
    images: Mapping[str, Image] = field(default_factory=dict)

    def images_of(self, message: UserMessage) -> list[Image]:
        return [self.images[file.id] for file in message.files if file.id in self.images]

    @property
    def tokens(self) -> int:
        """An estimate, on the high side, of all that is sent."""
        texts = [self.system, *map(str, self.messages)]
        texts += [json.dumps([tool.name, tool.description, tool.parameters]) + " " * 64 for tool in self.tools]
        images = 0
        for message in self.messages:
            if isinstance(message, UserMessage):
                images += len(self.images_of(message))
            else:
                texts += [part.get("content", "") for part in message.reply.native.get("parts", ())]
        size = sum(len(text.encode(errors="replace")) + FRAME_BYTES for text in texts)
        return size // BYTES_A_TOKEN + images * IMAGE_TOKENS
