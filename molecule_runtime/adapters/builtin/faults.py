"""Sorts a provider's errors by what can be done about them."""

import math
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any

from molecule_runtime.adapters.providers import Endpoint
from molecule_runtime.kernel import Failure

TOO_LONG = re.compile(
    r"context.(length|window|size|limit)|(prompt|input) is too long|maximum (model length|number of tokens)", re.I
)
LONGEST_MESSAGE = 2000


class Transient(Exception):
    """Trying again may work."""

    def __init__(self, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class Rejected(Failure):
    """The provider will not take this request."""


class Overflow(Failure):
    """The request is larger than the model's window."""


def fault(endpoint: Endpoint, status: int, body: Any, headers: Mapping[str, str]) -> Exception:
    """`status` is 200 for an error that came inside a reply."""
    error = body.get("error", body) if isinstance(body, dict) else body
    error = error if isinstance(error, dict) else {"message": error}
    said = str(error.get("message") or error)
    said = said if len(said) <= LONGEST_MESSAGE else said[:LONGEST_MESSAGE].rpartition(" ")[0]
    signs = f"{error.get('code')} {error.get('type')} {said}"
    if status == 200:
        named = 400 if "invalid_request_error" in signs else 500
        status = error["code"] if isinstance(error.get("code"), int) else named
        message = f"The model {endpoint.name} sent an error in place of its reply: {said}"
    else:
        message = f"The model {endpoint.name} answered {status}: {said}"
    if status in (401, 403):
        return Failure(f"{message} Check the secret {endpoint.provider.upper()}_API_KEY.")
    if status == 413 or (status != 429 and TOO_LONG.search(signs)):
        return Overflow(message)
    if "insufficient_quota" in signs:
        return Failure(message)
    if status in (408, 409, 429) or status >= 500:
        return Transient(message, _retry_after(headers.get("retry-after", "")))
    return Rejected(message)


def _retry_after(header: str) -> float:
    with suppress(ValueError):
        return max(float(header), 0) if math.isfinite(float(header)) else 0
    with suppress(ValueError):
        return max(parsedate_to_datetime(header).timestamp() - time.time(), 0)
    return 0
