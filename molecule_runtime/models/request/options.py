"""The keys of `runtime_config` that every runtime with a model reads."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

from pydantic import BaseModel, Field, ValidationError

from molecule_runtime.kernel import Failure
from molecule_runtime.models import providers
from molecule_runtime.models.providers import Endpoint, Protocol
from molecule_runtime.spec import AgentSpec

REPLY_LIMITS = ("max_tokens", "max_completion_tokens", "max_output_tokens")
ONLY_IN_CHAT = ("n", "seed", "stop", "logit_bias", "logprobs", "frequency_penalty", "presence_penalty")


class Options(BaseModel):
    model_options: dict[str, Any] = {}
    context_window: int | None = Field(default=None, ge=1000)
    fallback_models: list[str] = []

    @classmethod
    def of(cls, spec: AgentSpec) -> Self:
        return cls.model_validate(spec.runtime_config.model_extra or {})

    @classmethod
    def problems(cls, spec: AgentSpec, env: Mapping[str, str], check: Callable[[Endpoint], object]) -> list[str]:
        """List, for `Adapter.preflight`, what is wrong with these keys or with any model that the agent calls.

        `check` raises `Failure` for a model that the runtime cannot call.
        """
        models = [phase.model or spec.model for phase in spec.phases] or [spec.model]
        models += [entry.model for entry in spec.palette if entry.skill and entry.model]
        invalid_keys, problems = [], []
        try:
            models += cls.of(spec).fallback_models
        except ValidationError as invalid:
            invalid_keys = [f"runtime_config.{error['loc'][0]}: {error['msg']}." for error in invalid.errors()]
        for model in models:
            try:
                check(providers.endpoint(model, env))
            except Failure as failure:
                problems.append(str(failure))
        return [*dict.fromkeys(problems), *invalid_keys]


def request_fields(spec: AgentSpec, endpoint: Endpoint) -> dict[str, Any]:
    """Return `model_options` for a request to this model. Another provider than the agent's gets none."""
    if providers.provider_of(spec.model) not in ("", endpoint.provider):
        return {}
    fields = Options.of(spec).model_options
    fields = {name: value for name, value in fields.items() if name not in ("model", "messages", "stream")}
    return _for_responses(fields) if endpoint.protocol is Protocol.RESPONSES else fields


def needs_chat(spec: AgentSpec, endpoint: Endpoint) -> bool:
    """Tell whether `model_options` holds a field that Responses does not have."""
    fields = request_fields(spec, replace(endpoint, protocol=Protocol.CHAT))
    return any(name in fields for name in ONLY_IN_CHAT)


def reply_limit(fields: Mapping[str, Any]) -> int | None:
    return next((fields[name] for name in REPLY_LIMITS if isinstance(fields.get(name), int)), None)


def _for_responses(chat: dict[str, Any]) -> dict[str, Any]:
    """Give options that were written for chat completions the names that Responses has for them."""
    left_out = (*REPLY_LIMITS, *ONLY_IN_CHAT, "stream_options")
    fields = {name: value for name, value in chat.items() if name not in left_out}
    if limit := reply_limit(chat):
        fields["max_output_tokens"] = limit
    for name, group, key in (
        ("reasoning_effort", "reasoning", "effort"),
        ("verbosity", "text", "verbosity"),
        ("response_format", "text", "format"),
    ):
        if name in fields:
            fields[group] = {key: _flat(fields.pop(name)), **fields.get(group, {})}
    if "tool_choice" in fields:
        fields["tool_choice"] = _flat(fields["tool_choice"])
    return fields


def _flat(value: Any) -> Any:
    """Turn {"type": T, T: {…}} of chat completions into {"type": T, …} of Responses."""
    if isinstance(value, dict) and isinstance(inner := value.get(value.get("type")), dict):
        return {"type": value["type"], **inner}
    return value
