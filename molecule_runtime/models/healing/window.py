"""How large a request to one model may be."""

from dataclasses import dataclass, replace

from molecule_runtime.models import catalogue
from molecule_runtime.models.providers import Endpoint
from molecule_runtime.models.request.conversation import UserMessage
from molecule_runtime.models.request.options import Options, reply_limit, request_fields
from molecule_runtime.models.request.prompt import Prompt
from molecule_runtime.models.response.faults import Overflow
from molecule_runtime.spec import AgentSpec

REPLY_TOKENS = 16_000  # kept free for a reply, but at most a quarter of the window
SMALL = 3000  # tokens: a request that fits any known model, so that no runner needs to read the catalogue for it
TOO_LONG = "The task, prompt and tools alone are too long for the model."


@dataclass
class Window:
    spec: AgentSpec
    endpoint: Endpoint
    token_limit: int | None = None  # a minute, once a request has exceeded it

    @property
    def stated(self) -> int | None:
        return Options.of(self.spec).context_window

    @property
    def room(self) -> int | None:
        """How many tokens a request may have, if that is known."""
        if window := self.stated or catalogue.window(self.endpoint.model, self.endpoint.vendor):
            reply = reply_limit(request_fields(self.spec, self.endpoint)) or min(REPLY_TOKENS, window // 4)
            window -= min(reply, window // 2)
        return min(filter(None, (window, self.token_limit)), default=None)

    def needs_summary(self, prompt: Prompt, task: UserMessage) -> bool:
        """Tell whether a prompt outgrows the window. Ollama would drop its start without a word."""
        if (tokens := prompt.tokens) < SMALL and not self.stated:
            return False
        if not (room := self.room) or tokens <= room:
            return False
        fixed = replace(prompt, messages=[task]).tokens
        room = room if fixed < room else room * 4 // 3  # the estimate errs on the high side
        if fixed > room and self.stated:
            raise Overflow(f"{TOO_LONG} They take about {fixed} tokens, and context_window is {self.stated}.")
        return fixed <= room < tokens
