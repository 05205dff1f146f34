"""The library's settings for one request."""

from typing import Any, cast

from pydantic_ai.settings import ModelSettings

from molecule_runtime.models.providers import PROVIDERS, Endpoint, Protocol

ANTHROPIC_MAX_TOKENS = 16_000  # on top of any thinking budget
CACHED = ("tool_definitions", "instructions", "messages")
TOOL_FIELDS = ("tool_choice", "parallel_tool_calls")  # refused in a request that has no tools
COMMON_FIELDS = ("max_tokens", "temperature", "top_p")  # Gemini and Bedrock have other names for these


def settings_for(endpoint: Endpoint, fields: dict[str, Any], *, with_tools: bool) -> ModelSettings:
    """Make the settings with which `fields` go into the request as they are."""
    left_out = ("tools",) if with_tools else TOOL_FIELDS
    fields = {name: value for name, value in fields.items() if name not in left_out}
    settings: dict[str, Any] = {"extra_body": fields} if fields else {}
    if endpoint.protocol is Protocol.MESSAGES:
        budget = (fields.get("thinking") or {}).get("budget_tokens", 0)
        settings["max_tokens"] = ANTHROPIC_MAX_TOKENS + budget
        settings |= {f"anthropic_cache_{what}": True for what in CACHED}
        if fields.keys() & {"temperature", "top_p", "top_k"}:  # the newer version of the API has none of these
            settings["extra_headers"] = {"anthropic-version": "2023-06-01"}
    elif endpoint.protocol is Protocol.RESPONSES:
        settings |= {"openai_store": False}
    elif endpoint.protocol is Protocol.OWN and endpoint.provider in PROVIDERS:
        settings = {name: fields[name] for name in COMMON_FIELDS if name in fields}
        if endpoint.provider == "bedrock":
            settings |= {f"bedrock_cache_{what}": True for what in CACHED}
            if more := provider_fields(fields):
                settings["bedrock_additional_model_requests_fields"] = more
    return cast(ModelSettings, settings)


def provider_fields(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name not in COMMON_FIELDS}
