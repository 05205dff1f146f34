"""Turns texts into vectors, at any endpoint that speaks OpenAI's embeddings API."""

import logging
import math
import time

import httpx
from django.conf import settings
from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from molecule_runtime.text import Masker, preview
from workspaces.infrastructure import background

logger = logging.getLogger(__name__)

Vector = list[float]

LONGEST_INPUT = 8000
SHORTEST_CUT = 200
COOLDOWN_S = 15.0
BUSY = (429, 502, 503, 504)

_cooldown_until = 0.0


class Unavailable(Exception):
    pass


class Rejected(Unavailable):
    """A fault that may be that of one text. Servers give it any status: llama.cpp answers 500 to a long one."""


class _Item(BaseModel):
    index: int = 0
    embedding: list[FiniteFloat] = Field(min_length=1)


class _Answer(BaseModel):
    data: list[_Item]


def ready() -> bool:
    """Say whether the endpoint may be asked. After a failure it is left alone a while, so that searches do not wait."""
    return bool(settings.EMBEDDING_MODEL) and time.monotonic() >= _cooldown_until


def embed(texts: list[str], timeout: float = 0) -> list[Vector | None]:
    """Return a unit vector for each text, or None for one that the model will not take. Empty if the endpoint fails."""
    global _cooldown_until
    if not ready():
        return []
    timeout = timeout or settings.EMBEDDING_TIMEOUT_S
    try:
        try:
            return _request([text[:LONGEST_INPUT] for text in texts], timeout)
        except Rejected:
            _request(["test"], timeout)  # if this fails too, it is no fault of these texts
            return [_embed_shortening(text[:LONGEST_INPUT], timeout) for text in texts]
    except Unavailable as error:
        _cooldown_until = time.monotonic() + COOLDOWN_S
        cause = preview(Masker([settings.EMBEDDING_API_KEY])(str(error)), 300)
        logger.warning("The embedding endpoint failed, so search goes by words alone for now: %s", cause)
        return []


def embed_one(text: str) -> Vector | None:
    return next(iter(embed([text])), None)


def _embed_shortening(text: str, timeout: float) -> Vector | None:
    """Embed a text, halving it while it is refused: some servers refuse a long one, and none states its limit."""
    try:
        return _request([text], timeout)[0]
    except Rejected:
        if len(text) > SHORTEST_CUT:
            return _embed_shortening(text[: len(text) // 2], timeout)
        _request(["test"], timeout)  # a text is given up for good, which an outage must not cause
        return None


def _request(texts: list[str], timeout: float) -> list[Vector | None]:
    headers = {"Authorization": f"Bearer {settings.EMBEDDING_API_KEY}"} if settings.EMBEDDING_API_KEY else {}
    body = {"model": settings.EMBEDDING_MODEL, "input": texts}
    try:
        answer = background.request(
            "POST", f"{settings.EMBEDDING_URL}/embeddings", json=body, headers=headers, timeout=timeout
        )
        if not answer.is_success:
            fault = Unavailable if answer.status_code in BUSY else Rejected
            raise fault(f"HTTP {answer.status_code}: {answer.text}")
        items = sorted(_Answer.model_validate_json(answer.content).data, key=lambda item: item.index)
    except (httpx.RemoteProtocolError, httpx.ReadError, ValidationError) as error:  # it crashed, or gave NaN
        raise Rejected(f"{type(error).__name__}: {error}") from None
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise Unavailable(f"{type(error).__name__}: {error}") from None
    if len(items) != len(texts) or len({len(item.embedding) for item in items}) != 1:
        raise Rejected("It did not give one vector for each text, all of one size.")
    return [_unit(item.embedding) for item in items]


def _unit(vector: Vector) -> Vector | None:
    length = math.hypot(*vector)
    return [round(value / length, 7) for value in vector] if length else None
