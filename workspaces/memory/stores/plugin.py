"""The store at MEMORY_PLUGIN_URL. It is sent only what its capabilities cover, and trusted with no right."""

import functools
import re
import time
from collections.abc import Collection, Sequence
from typing import Any, TypeVar
from uuid import UUID

import httpx
from django.conf import settings
from django.utils import timezone
from pydantic import AwareDatetime, BaseModel, FiniteFloat, ValidationError

from molecule_runtime.text import clean, preview
from workspaces.errors import Refused
from workspaces.infrastructure import background
from workspaces.memory.stores import embedder
from workspaces.memory.stores.base import NoSuchMemory, Query, Transaction
from workspaces.models import Memory

M = TypeVar("M", bound=BaseModel)

WAIT_S = 10.0
CAPABILITIES_LAST_S = 60
MOST = 100  # results of one search
NEEDS = {"expires_at": "ttl", "pin": "pin"}


class PluginFailed(Refused):
    status_code = 502


class _Health(BaseModel):
    capabilities: list[str] | None = None


class _Memory(BaseModel):
    id: UUID
    namespace: str
    content: str
    kind: str = "fact"
    source: str = "agent"
    pin: bool = False
    created_at: AwareDatetime
    expires_at: AwareDatetime | None = None
    score: FiniteFloat | None = None


class _Found(BaseModel):
    memories: list[_Memory] | None


def put(memory: Memory, writing: Transaction) -> list[str]:
    memory.owed_to_plugin = not send(memory)
    with writing():
        Memory.objects.bulk_create([memory] if memory.owed_to_plugin else [], ignore_conflicts=True)
    return [field for field, need in NEEDS.items() if getattr(memory, field) and need not in capabilities()]


def send(memory: Memory) -> bool:
    """Send a memory to the plugin. Returns False if it went without its vector, and is therefore to be sent again."""
    body: dict[str, Any] = {"id": str(memory.id), "content": memory.content, "kind": memory.kind}
    body["source"] = memory.source
    if memory.expires_at and "ttl" in capabilities():
        body["expires_at"] = memory.expires_at.isoformat()
    if memory.pin and "pin" in capabilities():
        body["pin"] = True
    vectors = embedder.embed([memory.content]) if _embeds() else [None]
    if vectors and vectors[0]:
        body["embedding"] = vectors[0]
    _call("PUT", f"/v1/namespaces/{memory.namespace}", {"kind": memory.namespace.partition(":")[0]})
    _call("POST", f"/v1/namespaces/{memory.namespace}/memories", body)
    return bool(vectors)


def search(query: Query) -> list[Memory]:
    body: dict[str, Any] = {"namespaces": query.namespaces, "limit": query.limit}
    if query.kinds:
        body["kinds"] = query.kinds
    if query.text and "fts" in capabilities():
        body["query"] = query.text
    if query.text and _embeds() and (vector := embedder.embed_one(query.text)):
        body["embedding"] = vector
    only_lists = bool(query.text) and body.keys().isdisjoint({"query", "embedding"})
    answer = _read(_Found, _call("POST", "/v1/search", body | {"limit": MOST} if only_lists else body))
    found = [
        _as_row(memory)
        for memory in answer.memories or ()
        if memory.namespace in query.namespaces and not (memory.expires_at and memory.expires_at <= timezone.now())
    ]
    return (_sharing_words(found, query.text) if only_lists else found)[: query.limit]


def remove(memory_id: UUID, namespaces: Sequence[str], writing: Transaction) -> None:
    deleted = any(_delete_remote(memory_id, namespace) for namespace in namespaces)
    with writing():
        owed, _ = Memory.objects.filter(pk=memory_id, namespace__in=namespaces).delete()
        if not (deleted or owed):
            raise NoSuchMemory(memory_id)


def _delete_remote(memory_id: UUID, namespace: str) -> bool:
    return _call("DELETE", f"/v1/memories/{memory_id}", {"requested_by_namespace": namespace}, (403, 404)).is_success


def sync(memory: Memory) -> None:
    """Send a memory that the plugin is owed, or take it back if it has expired."""
    row = Memory.objects.filter(pk=memory.id)
    sent_in_full = row.unexpired().exists() and send(memory)
    if not row.unexpired().exists():  # asked again, since it may have been forgotten on the way
        _delete_remote(memory.id, memory.namespace)
        row.delete()
    elif sent_in_full and memory.seeded:
        row.unexpired().update(owed_to_plugin=False)  # kept, so that the next import knows it
    elif sent_in_full:
        row.delete()


def lacks_vectors() -> bool:
    return _embeds() and not embedder.ready()


def capabilities() -> Collection[str]:
    return _declared(settings.MEMORY_PLUGIN_URL, time.monotonic() // CAPABILITIES_LAST_S)


@functools.lru_cache(maxsize=1)
def _declared(url: str, period: float) -> Collection[str]:
    return _read(_Health, _call("GET", "/v1/health")).capabilities or ()


def _embeds() -> bool:
    return bool(settings.EMBEDDING_MODEL) and "embedding" in capabilities()


def _sharing_words(memories: list[Memory], text: str) -> list[Memory]:
    words = set(re.findall(r"\w+", text.casefold()))
    for memory in memories:
        memory.score = len(words.intersection(re.findall(r"\w+", memory.content.casefold())))
    return sorted((memory for memory in memories if memory.score), key=lambda memory: -(memory.score or 0))


def _as_row(found: _Memory) -> Memory:
    memory = Memory(**clean(found.model_dump(exclude={"score"})))
    memory.score = found.score
    return memory


def _call(method: str, path: str, body: Any = None, tolerated: Collection[int] = ()) -> httpx.Response:
    try:
        answer = background.request(method, settings.MEMORY_PLUGIN_URL + path, json=body, timeout=WAIT_S)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise PluginFailed(f"The memory plugin cannot be reached: {str(error) or type(error).__name__}.") from None
    if not answer.is_success and answer.status_code not in tolerated:
        raise PluginFailed(f"The memory plugin answered {answer.status_code}: {clean(preview(answer.text))}")
    return answer


def _read(model: type[M], answer: httpx.Response) -> M:
    try:
        return model.model_validate_json(answer.content)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "body"
        raise PluginFailed(f"The memory plugin's answer breaks its contract: {place}: {fault['msg']}.") from None
