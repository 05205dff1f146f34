"""Sorts the errors of a model call by what can be done about them, whichever client made it.

The status decides. Wording only refines it: `healing` finds out by trial what an unknown wording means.
"""

import json
import math
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any

from molecule_runtime.kernel.ending import Cause, Failure, Mendable, Unavailable, describe
from molecule_runtime.kernel.faults import causes
from molecule_runtime.kernel.transcript import Usage
from molecule_runtime.models.providers import PROVIDERS, Endpoint, Protocol

TOO_LONG = re.compile(
    r"context.?(length|window|size|limit)|(prompt|input) is too long|maximum (model length|number of tokens)", re.I
)
NO_CREDIT = re.compile(
    r"insufficient.(quota|balance|credit|funds)|credit.balance|billing_|(spend|usage).limit|QuotaExceeded"
    r"|exceeded your current quota.*(?<!Minute)PerDay|out of credit",
    re.I | re.S,
)
BAD_KEY = re.compile(r"(invalid|incorrect).api.key|api.key.(not valid|invalid|expired)", re.I)
NO_MODEL = re.compile(
    r"model.?not.?found|decommissioned|invalid.model\b(?!_)|not a valid model|model identifier is invalid"
    r"|model\b.{0,80}\b(does not exist|not exist|(been|is|was) (retired|deprecated))",
    re.I,
)
BAD_CALL = re.compile(r"tool_use_failed|(pars\w+|invalid|malformed) (the )?tool.call\b(?!s|_)|part of ToolUse", re.I)
WANTS_RESPONSES = re.compile(r"/responses\b|responses (api|endpoint)", re.I)
TOKEN_LIMIT_HEADERS = ("x-ratelimit-limit-tokens", "anthropic-ratelimit-input-tokens-limit")
# What an error inside a stream would have been answered with.
STATUSES = {"invalid_request": 400, "invalid_prompt": 400, "authentication": 401}
STATUSES |= dict.fromkeys(("filter", "moderation", "policy", "inspection", "validation"), 400)
STATUSES |= {"permission": 403, "not_found": 404, "request_too_large": 413, "rate_limit": 429}
LOST_CONNECTION = {"APIConnectionError", "TransportError", "ConnectionError", "HTTPClientError"}
SDKS = ("openai", "anthropic", "pydantic_ai")
CLIENTS = (*SDKS, "google", "botocore", "httpx", "httpx2")
LONGEST_MESSAGE = 2000


class Fault(Failure):
    """A model call that gave no reply."""

    def __init__(
        self, message: str, status: int = 0, *, retry_after: float = 0, token_limit: int = 0, usage: Usage | None = None
    ) -> None:
        super().__init__(message)
        self.status, self.retry_after = status, retry_after
        self.token_limit = token_limit  # a minute, where the server states one
        self.usage = usage  # what it was billed all the same


class Passing(Fault, Unavailable):
    """Trying again may work."""

    shared = True  # False once the server has shown that it takes other requests

    @property
    def within_limit(self) -> bool:
        """Whether the server's own figures show that the request fits into its limit on tokens a minute."""
        return _exceeds_limit(str(self)) is False


class Denied(Fault, Mendable):
    """The key, the credit or the model is gone."""


class Forbidden(Denied):
    """A 403 or a 404 that blames neither key nor model. A gateway also answers so to content that it refuses."""


class WrongProtocol(Denied):
    """The server wants this model called over Responses."""


class Rejected(Fault):
    """The server will not take this request."""


class Overflow(Rejected):
    """The server says that the request is too large."""


class BadCall(Rejected):
    """The server could not make a tool call of what the model wrote."""


def fault(endpoint: Endpoint, status: int, body: Any, headers: Mapping[str, str], category: str = "") -> Fault:
    """Make the fault that a server's answer stands for. `status` is 200 for an error that came inside a reply."""
    error = _error_in(body)
    said = _message_of(error)
    signs = f"{category} {error.get('code')} {error.get('type')} {said} {error.get('details', '')}"
    if status < 400:
        message = f"The model {endpoint.name} sent an error in place of its reply: {said}"
        status = _status_of(error)
    else:
        message = f"The model {endpoint.name} answered {status}: {said}"
    if _wants_responses(endpoint, status, signs):
        return WrongProtocol(message, status)
    if status == 402 or NO_CREDIT.search(signs):
        return Denied(message, 402)
    if status in (401, 403) or (status < 500 and BAD_KEY.search(signs)):
        known = PROVIDERS.get(endpoint.provider)
        secret = known and (known.key_names[0] if endpoint.api_key else "AWS_ACCESS_KEY_ID")
        kind = Forbidden if status == 403 and not BAD_KEY.search(signs) else Denied
        return kind(f"{message} Check the secret {secret}." if secret else message, status)
    if status == 413 or (_exceeds_limit(said) if status == 429 else TOO_LONG.search(signs)):
        return Overflow(message, status)
    if status in (404, 410) or (status == 400 and NO_MODEL.search(signs)):
        return (Forbidden if status == 404 and endpoint.name not in said else Denied)(message, status)
    if error.get("code") == "tool_use_failed" or (status > 400 and BAD_CALL.search(signs)):
        return BadCall(said, status)
    if status in (408, 409, 424, 425, 429, 498) or status >= 500:
        limit = next((int(headers[name]) for name in TOKEN_LIMIT_HEADERS if headers.get(name, "").isdecimal()), 0)
        return Passing(message, status, retry_after=_retry_after(headers.get("retry-after", "")), token_limit=limit)
    return Rejected(message, status)


def explain(error: BaseException, endpoint: Endpoint) -> Failure | None:
    """Find the fault behind an exception of a provider's client, the model library or a framework, or return None."""
    chain = list(causes(error))
    if ours := next((link for link in chain if isinstance(link, Failure)), None):
        return ours
    for link in chain:
        if answer := _answer_in(link):
            return fault(endpoint, *answer, category=type(error).__name__)
    for link in chain:
        if LOST_CONNECTION & {kind.__name__ for kind in type(link).__mro__}:
            return Passing(f"The connection to the model {endpoint.name} failed: {describe(link.__cause__ or link)}")
    return None


def unreadable(error: BaseException, endpoint: Endpoint) -> Passing:
    return Passing(f"The reply of the model {endpoint.name} could not be read: {describe(error)}")


def is_of_an_sdk(error: BaseException) -> bool:
    return type(error).__module__.partition(".")[0] in SDKS


def cause_of(faults: Mapping[Endpoint, Failure]) -> Cause | None:
    """Name what all the work has in common that would meet these faults: an address, and perhaps a key or a model."""
    if not faults or not all(getattr(fault, "shared", True) for fault in faults.values()):
        return None
    parts = []
    for endpoint, fault in faults.items():
        status = getattr(fault, "status", 0)
        key = endpoint.api_key if status in (400, 401, 402, 403, 429) else ""
        model = endpoint.name if status in (400, 404, 410) else ""
        parts.append((endpoint.base_url or endpoint.provider, key, model))
    return Cause.of(*parts)


def _answer_in(error: Any) -> tuple[int, Any, Mapping[str, str]] | None:
    """Return the status, body and headers that an exception carries."""
    if not any(kind.__module__.partition(".")[0] in CLIENTS for kind in type(error).__mro__):
        return None
    response, body = getattr(error, "response", None), getattr(error, "body", None)
    if isinstance(response, dict):  # boto3
        about = response.get("ResponseMetadata", {})
        said = {name.lower(): value for name, value in response.get("Error", {}).items()}
        return about.get("HTTPStatusCode", 200), said, about.get("HTTPHeaders", {})
    status = getattr(error, "status_code", None) or getattr(response, "status_code", None)
    if not (status or body):
        return None
    headers = getattr(response, "headers", None) or getattr(error, "headers", None) or {}
    body = body or getattr(error, "details", None) or str(error)
    with suppress(AttributeError, ValueError, RuntimeError):  # OpenAI's client keeps only a part of it
        body = response.json()  # type: ignore[union-attr]
    return status or 200, body, headers


def _error_in(body: Any) -> dict[str, Any]:
    with suppress(TypeError, ValueError):
        body = json.loads(body)
    body = body[0] if isinstance(body, list) and body else body  # as Gemini sends it
    if not isinstance(body, dict):
        return {"message": body}
    inner = body.get("error") or body
    return inner if isinstance(inner, dict) else {"message": inner, **body}


def _message_of(error: dict[str, Any]) -> str:
    said = str(error.get("message") or error)
    if isinstance(metadata := error.get("metadata"), dict) and metadata.get("raw"):  # OpenRouter wraps its provider's
        said += f": {_error_in(metadata['raw']).get('message') or metadata['raw']}"
    return said if len(said) <= LONGEST_MESSAGE else said[:LONGEST_MESSAGE].rpartition(" ")[0]


def _status_of(error: dict[str, Any]) -> int:
    for stated in (str(error.get("code")), str(error.get("status_code"))):
        if re.fullmatch(r"[45]\d\d", stated):
            return int(stated)
    named = f"{error.get('code')} {error.get('type')}".lower()
    return next((status for word, status in STATUSES.items() if word in named), 500)


def _wants_responses(endpoint: Endpoint, status: int, signs: str) -> bool:
    on_chat = endpoint.protocol is Protocol.CHAT and not endpoint.forced
    return on_chat and status in (400, 404, 405, 422) and bool(WANTS_RESPONSES.search(signs))


def _exceeds_limit(said: str) -> bool | None:
    """Tell whether one request asks for more tokens than a minute allows. None means that the server does not say."""
    limit, asked = (re.search(rf"\b{word}\b:? (\d[\d,]*)", said, re.I) for word in ("limit", "requested"))
    if limit and asked:
        return int(asked[1].replace(",", "")) > int(limit[1].replace(",", ""))
    return "too large" in said.lower() or None


def _retry_after(header: str) -> float:
    with suppress(ValueError):
        return max(float(header), 0) if math.isfinite(float(header)) else 0
    with suppress(ValueError):
        return max(parsedate_to_datetime(header).timestamp() - time.time(), 0)
    return 0
