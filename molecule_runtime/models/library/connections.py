"""Makes the library's model for an endpoint."""

import importlib
import json
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from typing import Any

import anthropic
import openai
from pydantic_ai.exceptions import UserError
from pydantic_ai.models import Model, infer_model
from pydantic_ai.models.anthropic import AnthropicModel
from pydantic_ai.models.openai import OpenAIChatModel, OpenAIResponsesModel
from pydantic_ai.providers import infer_provider_class
from pydantic_ai.providers.anthropic import AnthropicProvider
from pydantic_ai.providers.openai import OpenAIProvider

from molecule_runtime.models import providers
from molecule_runtime.models.calling.http import CONNECT_TIMEOUT_S, http_arguments, sdk_arguments
from molecule_runtime.models.library.sdks import ChatSdk, ResponsesSdk, Sdk
from molecule_runtime.models.library.settings import TOOL_FIELDS, provider_fields
from molecule_runtime.models.providers import Endpoint, Protocol

NO_LIMIT_S = 86_400  # for an SDK that must have a limit on silence, which is the critic's to judge
PROFILED = ("azure", "deepseek", "ollama", "openrouter", "vllm")  # servers of chat completions that the library knows
PROFILE: Any = {
    "context_window": None,  # `catalogue` has it, and the library's search would copy a megabyte into each runner
    "thinking_tags": ("<\0>", "</\0>"),  # or it would cut <think> and all after it out of an answer
    "ignore_streamed_leading_whitespace": False,
    "openai_chat_function_tools_require_reasoning_off": False,  # the server decides
    "anthropic_binds_thinking_blocks": False,  # healing drops void thinking, for every provider, and says so
}


def preload() -> None:
    """Import the heavy SDKs that are installed."""
    for name, provider in providers.PROVIDERS.items():
        if provider.sdk and providers.has_sdk(name):
            with suppress(ImportError):
                importlib.import_module(f"pydantic_ai.models.{name}")


def connect(
    endpoint: Endpoint, fields: dict[str, Any], env: Mapping[str, str], opened: AsyncExitStack, *, shared: bool = False
) -> Model:
    """Make the library's model, and put what has to be closed afterwards on `opened`.

    A `shared` one takes any number of requests at once, so its client is not adapted to other servers than OpenAI's.
    """
    if endpoint.protocol is Protocol.MESSAGES:
        claude = anthropic.AsyncAnthropic(**sdk_arguments(anthropic, endpoint, env))
        opened.push_async_callback(claude.close)
        return AnthropicModel(endpoint.name, provider=AnthropicProvider(anthropic_client=claude), profile=PROFILE)
    if endpoint.protocol is not Protocol.OWN:
        chat = endpoint.protocol is Protocol.CHAT
        sdk = (Sdk if shared else ChatSdk if chat else ResponsesSdk)(**sdk_arguments(openai, endpoint, env))
        opened.push_async_callback(sdk.close)
        kind = OpenAIChatModel if chat else OpenAIResponsesModel
        return kind(endpoint.name, provider=OpenAIProvider(openai_client=sdk), profile=_profile(endpoint))
    if endpoint.provider == "bedrock":
        return _bedrock(endpoint, env, opened)
    if endpoint.provider in ("google", "mistral"):
        timeout = openai.Timeout(NO_LIMIT_S, connect=CONNECT_TIMEOUT_S)
        http = _WithFields(timeout=timeout, **http_arguments(endpoint, env))
        http.fields = provider_fields(fields)
        opened.push_async_callback(http.aclose)
        maker: Any = infer_provider_class(endpoint.provider)
        provider = maker(api_key=endpoint.api_key, base_url=endpoint.base_url, http_client=http)
        return infer_model(f"{endpoint.provider}:{endpoint.name}", lambda _: provider)
    model = infer_model(endpoint.model.strip())
    if isinstance(sdk := getattr(model, "client", None), openai.AsyncOpenAI):  # type: ignore[assignment]
        opened.push_async_callback(sdk.close)
    return model


def _profile(endpoint: Endpoint) -> Any:
    known: Any = None
    if endpoint.vendor in PROFILED:
        with suppress(UserError, ValueError):  # it does not know this name, which the server may
            known = infer_provider_class(endpoint.vendor).model_profile(endpoint.name)
    profile = {**(known or {}), **PROFILE}
    if endpoint.protocol is Protocol.RESPONSES:  # nothing is stored, so reasoning must come back with each reply
        profile["openai_supports_encrypted_reasoning_content"] = providers.may_reason(endpoint.name)
    return profile


def _bedrock(endpoint: Endpoint, env: Mapping[str, str], opened: AsyncExitStack) -> Model:
    from pydantic_ai.models.bedrock import BedrockConverseModel
    from pydantic_ai.providers.bedrock import BedrockProvider

    names = ("aws_access_key_id", "aws_secret_access_key", "aws_session_token")
    keys: Any = {"api_key": endpoint.api_key} if endpoint.api_key else {name: env.get(name.upper()) for name in names}
    provider = BedrockProvider(
        region_name=providers.aws_region(env),
        base_url=endpoint.base_url or None,
        aws_connect_timeout=CONNECT_TIMEOUT_S,
        aws_read_timeout=NO_LIMIT_S,
        **keys,
    )
    opened.callback(provider.client.close)
    return BedrockConverseModel(endpoint.name, provider=provider)


class _WithFields(openai.DefaultAsyncHttpxClient):  # of the httpx that goes with this release of the library
    """Adds `model_options` to the requests of an SDK that takes only the fields that it knows."""

    fields: dict[str, Any]

    async def send(self, request: Any, **options: Any) -> Any:
        if self.fields:
            body = json.loads(await request.aread())
            fields = {name: value for name, value in self.fields.items() if "tools" in body or name not in TOOL_FIELDS}
            headers = {name: value for name, value in request.headers.items() if name != "content-length"}
            request = type(request)(
                request.method, request.url, headers=headers, json=_merged(body, fields), extensions=request.extensions
            )
        return await super().send(request, **options)


def _merged(body: Any, fields: Any) -> Any:
    if not (isinstance(body, dict) and isinstance(fields, dict)):
        return fields
    return body | {name: _merged(body.get(name), value) for name, value in fields.items()}
