"""The port behind which the model library stands."""

from collections.abc import Callable
from typing import Protocol

from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.models.providers import Endpoint
from molecule_runtime.models.request.prompt import Prompt


class Client(Protocol):
    """A connection to one model."""

    endpoint: Endpoint
    notice: str  # that its provider has retired the model, or will; "" otherwise

    async def ask(self, prompt: Prompt, output: Callable[[str], None]) -> Reply:
        """Make one request, and return the reply, checked by `check_stop`. Raises a `Fault`.

        `output` is given each piece of the reply's text, and "" for any other sign of life.
        """

    async def aclose(self) -> None: ...
