from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from molecule_runtime.adapters.builtin.conversation import Message, Told
from molecule_runtime.adapters.builtin.images import Image
from molecule_runtime.tools.base import Tool


@dataclass(frozen=True)
class Prompt:
    """What one model call is given."""

    model: str  # provider:name; a reply's thinking goes back only to the model that wrote it
    system: str
    messages: Sequence[Message]
    tools: Sequence[Tool] = ()
    images: Mapping[str, Image] = field(default_factory=dict)

    def images_of(self, told: Told) -> list[Image]:
        return [self.images[file.id] for file in told.files if file.id in self.images]
