"""Makes a `Client` of the model layer of Pydantic AI, which only the driver of its agents imports too.

Beside CrewAI only an old release of it installs, so this uses nothing that 2.31 lacks.
"""

from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack
from typing import Any

from pydantic_ai.direct import model_request_stream
from pydantic_ai.exceptions import UserError
from pydantic_ai.messages import ModelResponse, PartDeltaEvent, PartStartEvent, TextPart, TextPartDelta
from pydantic_ai.models import ModelRequestParameters, StreamedResponse
from pydantic_ai.tools import ToolDefinition

from molecule_runtime.kernel.ending import Mendable
from molecule_runtime.kernel.transcript import Reply
from molecule_runtime.models.library import connections, messages
from molecule_runtime.models.library.sdks import ChatSdk, ResponsesSdk
from molecule_runtime.models.library.settings import settings_for
from molecule_runtime.models.providers import Endpoint
from molecule_runtime.models.request.prompt import Prompt
from molecule_runtime.models.response import stop_reasons
from molecule_runtime.models.response.faults import BadCall, Fault, Rejected, explain, unreadable

# The library knows more of the providers' words for these. That a reply has finished is not left to it.
CUT_SHORT = ("length", "content_filter")


class LibraryClient:
    def __init__(self, endpoint: Endpoint, fields: dict[str, Any], env: Mapping[str, str]) -> None:
        self.endpoint, self.fields = endpoint, fields
        self._open = AsyncExitStack()
        try:
            self.model = connections.connect(endpoint, fields, env, self._open)
        except (ImportError, UserError, ValueError, OSError) as error:
            raise Mendable(f"The model {endpoint.model} cannot be called: {error}") from None
        sdk = getattr(self.model, "client", None)
        self._sdk = sdk if isinstance(sdk, ChatSdk | ResponsesSdk) else None
        self.notice = _notice(endpoint, dict(self.model.profile).get("deprecation"))

    async def aclose(self) -> None:
        await self._open.aclose()

    async def ask(self, prompt: Prompt, output: Callable[[str], None]) -> Reply:
        endpoint = self.endpoint
        made = Reply().model_copy(update=endpoint.step_fields)
        if self._sdk:
            self._sdk.begin(prompt, endpoint)
        streams: list[StreamedResponse] = []
        try:
            response = await self._stream(prompt, output, streams.append)
        except Exception as error:
            found = explain(error, endpoint) or _unexplained(error, endpoint)
            made.usage = messages.usage_of(streams[0].get().usage) if streams else made.usage
            if isinstance(found, BadCall):
                return stop_reasons.bad_call(made, str(found))
            if isinstance(found, Fault):
                found.usage = made.usage
            raise found from None
        reply, details = messages.reply_of(response, made), response.provider_details or {}
        reply, said = self._sdk.finish(reply) if self._sdk else (reply, str(details.get("finish_reason") or ""))
        known = said.lower() in stop_reasons.TOKEN_LIMIT | stop_reasons.REFUSAL
        if details.get("refusal"):
            said = "refusal"
        elif not known and response.finish_reason in CUT_SHORT:
            said = response.finish_reason
        return stop_reasons.check_stop(reply, said)

    async def _stream(
        self, prompt: Prompt, output: Callable[[str], None], opened: Callable[[StreamedResponse], None]
    ) -> ModelResponse:
        tools = [  # not strict, which would make every optional argument required
            ToolDefinition(
                name=tool.name,
                description=tool.description,
                parameters_json_schema={"type": "object"} | tool.parameters,
                strict=False,
            )
            for tool in prompt.tools
        ]
        async with model_request_stream(
            self.model,
            messages.history_of(prompt, self.endpoint, self.model.system),
            model_settings=settings_for(self.endpoint, self.fields, with_tools=bool(tools)),
            model_request_parameters=ModelRequestParameters(function_tools=tools),
            instrument=False,
        ) as stream:
            opened(stream)
            async for event in stream:
                output(text_of(event))
        return stream.get()


def text_of(event: object) -> str:
    """Return the text that an event of a stream adds to the reply."""
    match event:
        case PartStartEvent(part=TextPart() as part):
            return part.content
        case PartDeltaEvent(delta=TextPartDelta() as delta):
            return delta.content_delta
    return ""


def _unexplained(error: Exception, endpoint: Endpoint) -> Fault:
    if isinstance(error, UserError):
        return Rejected(f"The model {endpoint.name} cannot be sent this request: {error}")
    return unreadable(error, endpoint)


def _notice(endpoint: Endpoint, deprecation: Any) -> str:
    if deprecation is None:
        return ""
    when = f" Its last day is {deprecation.retirement_date}." if deprecation.retirement_date else ""
    instead = f" Its provider suggests {deprecation.replacement}." if deprecation.replacement else ""
    return f"The model {endpoint.name} is deprecated.{when}{instead}"
