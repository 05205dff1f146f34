"""Makes LangChain's client for the workspace's model, and reads the stop reason and usage of its replies."""

import importlib
import os
import re
from typing import Any

from langchain_anthropic import ChatAnthropic
from langchain_openai import ChatOpenAI

from molecule_runtime.kernel.ending import Mendable
from molecule_runtime.kernel.transcript import Usage
from molecule_runtime.models import providers
from molecule_runtime.models.providers import Endpoint, Protocol

OWN_CLIENTS = {
    "bedrock": ("langchain_aws", "ChatBedrockConverse"),
    "google": ("langchain_google_genai", "ChatGoogleGenerativeAI"),
    "mistral": ("langchain_mistralai", "ChatMistralAI"),
}


def client_for(endpoint: Endpoint) -> Any:
    place = {"model": endpoint.name, "base_url": endpoint.base_url, "api_key": endpoint.api_key}
    if endpoint.protocol is Protocol.MESSAGES:
        return ChatAnthropic(**place, streaming=True, stream_usage=True)
    if endpoint.protocol is Protocol.CHAT:
        return ChatOpenAI(**place, use_responses_api=False, streaming=True, stream_usage=True)
    if endpoint.protocol is Protocol.RESPONSES:
        include = ["reasoning.encrypted_content"] if providers.may_reason(endpoint.name) else None
        return ChatOpenAI(**place, use_responses_api=True, store=False, include=include, streaming=True)
    if endpoint.provider not in OWN_CLIENTS:
        raise Mendable(f"LangGraph cannot call {endpoint.model}. Make LangChain's client for it in an entrypoint.")
    module, name = OWN_CLIENTS[endpoint.provider]
    try:
        kind = getattr(importlib.import_module(module), name)
    except ImportError:
        command = "pip install 'molecule-platform[langchain-providers]'"
        raise Mendable(f"The model {endpoint.model} needs {module} on this worker: {command}") from None
    if endpoint.provider == "bedrock":  # it finds the rest of its secrets in the environment
        return kind(model=endpoint.name, region_name=providers.aws_region(os.environ))
    return kind(**place | {"base_url": f"{endpoint.base_url}/v1"} if endpoint.provider == "mistral" else place)


def stop_reason(message: Any, provider: str) -> str | None:
    """Tell why a reply stopped, in its provider's word, or return None if its client does not say."""
    about = message.response_metadata
    blocks = [block.get("type") for block in message.content if isinstance(block, dict)]
    if message.additional_kwargs.get("refusal") or "refusal" in blocks:
        return "refusal"
    said = (about.get("incomplete_details") or {}).get("reason")
    said = said or next(filter(None, map(about.get, ("finish_reason", "stop_reason", "stopReason", "status"))), "")
    if not (said and isinstance(said, str)):
        return "" if provider in ("openai", "anthropic") else None
    return re.sub(r"^(.+?)\1+$", r"\1", said)  # LangChain joins a reason that a stream gives twice


def usage(message: Any) -> Usage:
    tokens = message.usage_metadata or {}
    given, cache = tokens.get("input_tokens", 0), tokens.get("input_token_details", {})
    for_an_hour = cache.get("ephemeral_1h_input_tokens") or 0
    return Usage(
        input_tokens=given,
        output_tokens=max(tokens.get("output_tokens", 0), tokens.get("total_tokens", 0) - given),
        thinking_tokens=tokens.get("output_token_details", {}).get("reasoning") or 0,
        cache_read_tokens=cache.get("cache_read") or 0,
        cache_write_tokens=cache.get("cache_creation") or for_an_hour + (cache.get("ephemeral_5m_input_tokens") or 0),
        cache_write_1h_tokens=for_an_hour,
    )
