"""What `provider:name` means: which protocol, at which address, with which key."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from molecule_runtime.kernel import Failure
from molecule_runtime.spec import AgentSpec

ADDRESSES = {"openai": "https://api.openai.com/v1", "anthropic": "https://api.anthropic.com"}
NO_KEY = "not-needed"  # a local server asks for no key, but the clients insist on one


@dataclass(frozen=True)
class Endpoint:
    provider: str
    name: str
    base_url: str
    api_key: str = field(repr=False)


def endpoint(model: str, env: Mapping[str, str]) -> Endpoint:
    """Raises `Failure` when the model cannot be called with these secrets."""
    if not model:
        raise Failure("No model is set: set `model` to provider:name, such as openai:gpt-5.")
    provider, _, name = model.strip().partition(":")
    if provider not in ADDRESSES or not name:
        raise Failure(
            f"The model {model!r} is not openai:NAME or anthropic:NAME. "
            "For Ollama, vLLM or OpenRouter, use openai:NAME and set OPENAI_BASE_URL."
        )
    key_name, url_name = f"{provider.upper()}_API_KEY", f"{provider.upper()}_BASE_URL"
    key, url = env.get(key_name, "").strip(), env.get(url_name, "").strip().rstrip("/") or ADDRESSES[provider]
    if not key and url == ADDRESSES[provider]:
        raise Failure(f"The model {model} needs the secret {key_name}, or {url_name} for a server that takes no key.")
    if not (key.isascii() and key.isprintable()):
        raise Failure(f"{key_name} holds a character that no key has; copy it again.")
    if not _is_address(url):
        raise Failure(f"{url_name} must be an address that starts with http:// or https://.")
    return Endpoint(provider, name, url, key or NO_KEY)


def model_problems(spec: AgentSpec, env: Mapping[str, str]) -> list[str]:
    """For `Adapter.preflight`: what is wrong with any of the models that this agent calls."""
    models = [phase.model or spec.model for phase in spec.phases] or [spec.model]
    problems = []
    for model in models + [entry.model for entry in spec.palette if entry.skill and entry.model]:
        try:
            endpoint(model, env)
        except Failure as failure:
            problems.append(str(failure))
    return list(dict.fromkeys(problems))


def _is_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
