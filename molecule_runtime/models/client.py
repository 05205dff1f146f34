"""The port behind which the model library stands."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.models import providers
from molecule_runtime.models.prompt import Prompt
from molecule_runtime.models.providers import Endpoint


class Client(Protocol):
    """A connection to one model."""

    endpoint: Endpoint
    notice: str  # that its provider has retired the model, or will; "" otherwise

    async def ask(self, prompt: Prompt, output: Callable[[str], None]) -> Reply:
        """Make one request, and give the reply as `stops` judges it. Raises a `Fault`.

        `output` is given each piece of the reply's text, and "" for any other sign of life.
        """

    async def aclose(self) -> None: ...


def connect(endpoint: Endpoint, fields: dict[str, Any], env: Mapping[str, str]) -> Client:
    """`fields` are added to each request."""
    providers.require_sdk(endpoint)
    from molecule_runtime.models.library import LibraryClient  # only runners may import the library

    return LibraryClient(endpoint, fields, env)
