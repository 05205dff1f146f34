"""The one place where text is made safe to store, show and log."""

import codecs
import json
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
MASK = "[secret]"
SHORTEST_SECRET = 6  # masking a value such as "1" or "true" would shred ordinary text
# What the docs of local model servers say to give where a client insists on a key, in letters alone.
PLACEHOLDERS = {"ollama", "empty", "none", "notneeded", "notrequired", "nokey", "nokeyrequired", "nokeyneeded"}
PLACEHOLDERS |= {"lmstudio", "llamacpp", "localai", "litellm", "vllm", "dummy", "placeholder", "unused"}
PLACEHOLDERS |= {"anything", "ignored", "apikey", "noapikey", "apikeynotset", "local", "localhost"}
_CREDENTIAL = re.compile(r"(?i)TOKEN(?!S)|SECRET|PASSW|CREDENTIAL|APIKEY|(^|_)(KEY|PASS|PAT|AUTH|COOKIE|DSN|JWT)(_|$)")
# A project's .env holds settings beside its keys. Their values, such as "research", are words of ordinary text.
_SETTING = re.compile(r"(^|_)(MODEL|PROJECT|PROVIDER|REGION|VERSION|LEVEL|MODE|ENV|ENVIRONMENT|DEPLOYMENT)(_NAME)?$")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def clean(value: T) -> T:
    """Replace NUL and lone surrogates, which Postgres refuses, in a string or anywhere in a JSON value."""
    return _rewrite(value, _clean_string)  # type: ignore[no-any-return]


def preview(text: str, length: int = 200) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def cut(text: str, length: int) -> str:
    """Keep the start and the end of a long text, with a marker between them."""
    if len(text) <= length:
        return text
    half = max(length // 2, 1)
    return f"{text[:half]}\n[… {len(text) - 2 * half} characters cut …]\n{text[-half:]}"


def json_object(text: str | bytearray) -> dict[str, Any] | None:
    """Parse a JSON object, and return None for anything else."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def encoding_of(content: bytes) -> str:
    """Guess an encoding by its byte-order mark, or else by the zeros that UTF-16 puts beside plain letters."""
    even, odd = (part.count(0) > len(part) / 2 for part in (content[:200:2], content[1:200:2]))
    unmarked = "utf-8" if even == odd else "utf-16-be" if even else "utf-16-le"
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), unmarked)


def names_a_credential(name: str) -> bool:
    return bool(_CREDENTIAL.search(name))


def to_mask(secrets: Mapping[str, str]) -> list[str]:
    """List the values of a workspace's secrets, but for those whose names say that they are settings."""
    return [value for name, value in secrets.items() if names_a_credential(name) or not _SETTING.search(name)]


class Masker:
    """Cleans a value as `clean` does, and hides the given secret values in it."""

    def __init__(self, secrets: Iterable[str] = ()) -> None:
        values = {s for s in secrets if len(s) >= SHORTEST_SECRET and not _is_placeholder(s)}
        quoted = {json.dumps(s, ensure_ascii=escape)[1:-1] for s in values for escape in (True, False)}
        self.secrets = sorted(values | quoted, key=len, reverse=True)

    def __call__(self, value: T) -> T:
        return _rewrite(value, self._mask)  # type: ignore[no-any-return]

    def split(self, streamed: str) -> tuple[str, str]:
        """Split streamed text into what is safe to show now, and a tail that may be the start of a secret."""
        text = self._mask(streamed)
        held = max((_overlap(text, secret) for secret in self.secrets), default=0)
        return text[: len(text) - held], text[len(text) - held :]

    def _mask(self, text: str) -> str:
        for secret in self.secrets:
            text = text.replace(secret, MASK)
        return _clean_string(text)


def _is_placeholder(secret: str) -> bool:
    return re.sub(r"^sk-|[-_. \n]", "", secret.lower()) in PLACEHOLDERS


def _overlap(text: str, secret: str) -> int:
    """Measure the longest end of `text` that is a start of `secret`."""
    at = max(len(text) - len(secret), 0)
    while (at := text.find(secret[0], at)) >= 0 and not secret.startswith(text[at:]):
        at += 1
    return len(text) - at if at >= 0 else 0


def _clean_string(text: str) -> str:
    if text.isascii() and "\x00" not in text:  # far quicker than the search, and every step passes here
        return text
    return _UNSTORABLE.sub("\ufffd", text)


def _rewrite(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, str):
        return change(value)
    if isinstance(value, dict):
        return {_rewrite(key, _clean_string): _rewrite(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rewrite(item, change) for item in value]
    return value
