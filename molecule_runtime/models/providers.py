"""Resolves `provider:name` to a protocol, an address and a key."""

import functools
import importlib.util
import pkgutil
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from molecule_runtime.kernel.ending import Mendable

NO_KEY = "not-needed"  # a local server asks for no key, but the clients insist on one
# Only to spare a refused request: the server of any other such model says so.
NEEDS_RESPONSES = re.compile(r"gpt-(5\.([6-9]|\d\d)|[6-9])|(gpt-5|o\d)\S*-(pro|codex|deep-research)|codex-")


class Protocol(StrEnum):
    CHAT = "chat completions"
    RESPONSES = "Responses"
    MESSAGES = "messages"
    OWN = "its own protocol"


@dataclass(frozen=True)
class Provider:
    key_names: tuple[str, ...]
    address_name: str
    address: str = ""  # where it is unless that secret says otherwise
    protocol: Protocol = Protocol.CHAT
    needs_key: bool = True  # at its usual address; no other server is assumed to
    sdk: str = ""  # a module that only the extra of the provider's name installs
    chat_path: str = ""  # where it serves chat completions, beside its own protocol


PROVIDERS = {
    "openai": Provider(("OPENAI_API_KEY",), "OPENAI_BASE_URL", "https://api.openai.com/v1"),
    "anthropic": Provider(("ANTHROPIC_API_KEY",), "ANTHROPIC_BASE_URL", "https://api.anthropic.com", Protocol.MESSAGES),
    "google": Provider(
        ("GOOGLE_API_KEY", "GEMINI_API_KEY"),
        "GOOGLE_GEMINI_BASE_URL",
        "https://generativelanguage.googleapis.com",
        Protocol.OWN,
        sdk="google.genai",
        chat_path="/v1beta/openai",
    ),
    "azure": Provider(("AZURE_OPENAI_API_KEY",), "AZURE_OPENAI_ENDPOINT"),
    "bedrock": Provider(
        ("AWS_BEARER_TOKEN_BEDROCK",), "AWS_ENDPOINT_URL_BEDROCK_RUNTIME", protocol=Protocol.OWN, sdk="boto3"
    ),
    "openrouter": Provider(("OPENROUTER_API_KEY",), "OPENROUTER_BASE_URL", "https://openrouter.ai/api/v1"),
    "mistral": Provider(
        ("MISTRAL_API_KEY",),
        "MISTRAL_BASE_URL",
        "https://api.mistral.ai",
        Protocol.OWN,
        sdk="mistralai",
        chat_path="/v1",
    ),
    "groq": Provider(("GROQ_API_KEY",), "GROQ_BASE_URL", "https://api.groq.com/openai/v1"),
    "deepseek": Provider(("DEEPSEEK_API_KEY",), "DEEPSEEK_BASE_URL", "https://api.deepseek.com/v1"),
    "xai": Provider(("XAI_API_KEY",), "XAI_BASE_URL", "https://api.x.ai/v1"),
    "ollama": Provider(("OLLAMA_API_KEY",), "OLLAMA_BASE_URL", "http://127.0.0.1:11434/v1", needs_key=False),
    "vllm": Provider(("VLLM_API_KEY",), "VLLM_BASE_URL"),
    "llamacpp": Provider(("LLAMACPP_API_KEY",), "LLAMACPP_BASE_URL"),
}
# Other prefixes of those providers, with the protocol that each forces.
ALIASES = {
    "openai-chat": ("openai", Protocol.CHAT),
    "openai-responses": ("openai", Protocol.RESPONSES),
    "azure-responses": ("azure", Protocol.RESPONSES),
    "gemini": ("google", None),
}


@dataclass(frozen=True)
class Endpoint:
    model: str  # as the user wrote it, and as each step records it
    provider: str
    name: str
    base_url: str = ""
    api_key: str = field(default="", repr=False)
    protocol: Protocol = Protocol.OWN
    forced: bool = True  # whether the protocol is settled, whatever the server says

    @property
    def vendor(self) -> str:
        """Whose server it is, which the address tells when `openai:` or `anthropic:` names only the protocol."""
        host = urlsplit(self.base_url).hostname or ""
        if host.endswith(".azure.com"):
            return "azure"
        hosted = (name for name, p in PROVIDERS.items() if p.needs_key and host == urlsplit(p.address).hostname)
        return next(hosted, self.provider)

    @property
    def step_fields(self) -> dict[str, str]:
        """The fields of a step that say which model made it."""
        return {"model": self.model, "vendor": "" if self.vendor == self.provider else self.vendor}

    def for_protocols(self, protocols: Collection[Protocol]) -> Self | None:
        """Return the same model for a client that speaks only these protocols, or None if that cannot reach it."""
        if self.protocol in protocols:
            return self
        if not self.forced and (other := self.switched()).protocol in protocols:
            return other
        if Protocol.CHAT in protocols and self.provider in PROVIDERS and (path := PROVIDERS[self.provider].chat_path):
            return replace(self, protocol=Protocol.CHAT, base_url=self.base_url + path)
        return None

    def switched(self) -> Self:
        """Return the same model, fixed to the other of OpenAI's two protocols."""
        other = Protocol.RESPONSES if self.protocol is Protocol.CHAT else Protocol.CHAT
        return replace(self, protocol=other, forced=True)


def provider_of(model: str) -> str:
    prefix = model.strip().partition(":")[0]
    return ALIASES[prefix][0] if prefix in ALIASES else prefix


def endpoint(model: str, env: Mapping[str, str]) -> Endpoint:
    """Find where a model is called with these secrets. Raises `Mendable` when it cannot be."""
    if not model:
        raise Mendable("No model is set: set `model` to provider:name.")
    prefix, _, name = model.strip().partition(":")
    provider, forced = ALIASES.get(prefix, (prefix, None))
    module = provider.partition("/")[0].replace("-", "_")
    if not name or not (provider in PROVIDERS or module in _library_providers()):
        raise Mendable(
            f"The model {model!r} is not provider:name. The providers are {', '.join(PROVIDERS)}, and the others of "
            "Pydantic AI. For another server that speaks as OpenAI does, use openai:NAME and set OPENAI_BASE_URL."
        )
    if provider not in PROVIDERS:
        return Endpoint(model, provider, name)  # the library finds its secrets in the environment
    key, url = _key(provider, model, env), _address(provider, model, env)
    protocol = forced or PROVIDERS[provider].protocol
    free = not forced and protocol is Protocol.CHAT
    if free and provider in ("openai", "azure") and NEEDS_RESPONSES.match(name):
        protocol = Protocol.RESPONSES
    return Endpoint(model, provider, name, url, key, protocol, forced=not free)


def may_reason(name: str) -> bool:
    """Tell whether to ask a model for its reasoning over Responses. An unknown name, such as a deployment's, may."""
    return not name.startswith(("gpt-3", "gpt-4", "chatgpt")) and "-chat" not in name


def secret_names(provider: str) -> list[str]:
    """List the secrets that give a provider's key and address."""
    known = PROVIDERS.get(provider)
    aws = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION"]
    return [*known.key_names, known.address_name, *(aws if provider == "bedrock" else [])] if known else []


def aws_region(env: Mapping[str, str]) -> str:
    return env.get("AWS_REGION", "").strip() or env.get("AWS_DEFAULT_REGION", "").strip()


def has_sdk(provider: str) -> bool:
    sdk = PROVIDERS[provider].sdk if provider in PROVIDERS else ""
    try:
        return not sdk or importlib.util.find_spec(sdk) is not None
    except ModuleNotFoundError:
        return False


def require_sdk(place: Endpoint) -> None:
    if place.protocol is Protocol.OWN and not has_sdk(place.provider):
        command = f"pip install 'molecule-platform[{place.provider}]'"
        raise Mendable(f"The model {place.model} needs its provider's SDK: {command}")


def _key(provider: str, model: str, env: Mapping[str, str]) -> str:
    known = PROVIDERS[provider]
    for name in known.key_names:
        if key := env.get(name, "").strip():
            if not (key.isascii() and key.isprintable()):
                raise Mendable(f"{name} holds a character that no key has; copy it again.")
            return key
    needs = f"The model {model} needs the secret {known.key_names[0]}"
    if provider == "bedrock":  # with neither, AWS's SDK would take the credentials of the worker's machine
        if env.get("AWS_ACCESS_KEY_ID") and env.get("AWS_SECRET_ACCESS_KEY"):
            return ""
        raise Mendable(f"{needs}, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.")
    if provider == "azure":
        raise Mendable(f"{needs}.")
    if known.needs_key and known.address and _address(provider, model, env) == known.address:
        raise Mendable(f"{needs}, or {known.address_name} for a server that takes no key.")
    return NO_KEY


def _address(provider: str, model: str, env: Mapping[str, str]) -> str:
    known = PROVIDERS[provider]
    url = env.get(known.address_name, "").strip().rstrip("/") or known.address
    if provider == "bedrock":
        if not aws_region(env):
            raise Mendable(f"The model {model} needs the secret AWS_REGION.")
        if not url:
            return ""
    if not url:
        raise Mendable(f"The model {model} needs the secret {known.address_name}, the address of its server.")
    if not is_address(url):
        raise Mendable(f"{known.address_name} must be an address that starts with http:// or https://.")
    if known.chat_path:
        return url.removesuffix(known.chat_path)
    if provider != "openai" and known.protocol is Protocol.CHAT and not urlsplit(url).path:
        return url + ("/openai/v1" if provider in ("azure", "groq") else "/v1")
    return url


def is_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


@functools.cache
def _library_providers() -> set[str]:
    """List the model library's providers by the names of its modules, since the platform does not import it."""
    spec = importlib.util.find_spec("pydantic_ai")
    folders = [str(Path(folder, "providers")) for folder in (spec and spec.submodule_search_locations) or ()]
    return {module.name for module in pkgutil.iter_modules(folders) if not module.name.startswith("_")}
