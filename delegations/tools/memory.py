"""Tools with which an agent remembers things beyond one delegation."""

from datetime import datetime
from typing import Annotated, Any, Literal
from uuid import UUID

from pydantic import BeforeValidator, Field

from delegations.tools.registry import Caller, platform_tool
from workspaces import memory
from workspaces.models import Memory

Kind = Literal["fact", "summary", "checkpoint"]
Scope = Annotated[Literal["LOCAL", "TEAM", "GLOBAL"], BeforeValidator(lambda scope: str(scope).upper())]


@platform_tool()
def commit_memory(caller: Caller, content: str, scope: Scope = "LOCAL") -> dict[str, Any]:
    """Remember something for later tasks.

    Args:
        content: One fact, written so that it makes sense by itself.
        scope: Who can recall it: you (LOCAL), your team, or everybody (GLOBAL, which only the root may write).
    """
    return commit_memory_v2(caller, content, scope) | {"scope": scope}


@platform_tool()
def commit_memory_v2(
    caller: Caller,
    content: str,
    namespace: str = "workspace",
    kind: Kind = "fact",
    expires_at: datetime | None = None,
    pin: bool = False,
) -> dict[str, Any]:
    """Remember something for later tasks, with a kind, an expiry or a pin.

    Args:
        content: Written so that it makes sense by itself.
        namespace: "workspace" (your own), "team", "org", or a namespace's full name.
        expires_at: When to forget it.
        pin: Rank it above others.
    """
    kept, ignored = memory.commit(
        caller.workspace_id,
        content,
        namespace or "workspace",
        kind=kind,
        expires_at=expires_at,
        pin=pin,
        key=caller.id_for("memory"),
        writing=caller.transaction,
    )
    return {"id": str(kept.id), "namespace": kept.namespace} | ({"ignored": ignored} if ignored else {})


@platform_tool()
def search_memory(
    caller: Caller,
    query: str = "",
    namespace: str = "",
    namespaces: list[str] | None = None,
    kinds: list[Kind] | None = None,
    limit: Annotated[int, Field(ge=1)] = 10,
) -> dict[str, Any]:
    """Recall what you, your team and your organisation have remembered, best match first.

    Args:
        query: Words or a question. Without it, you get the pinned and the newest.
        namespace: Only "workspace" (your own), "team", "org", or a namespace's full name.
        namespaces: Several of those.
    """
    names = [name for name in (namespace, *(namespaces or ())) if name]
    found = memory.search(caller.workspace_id, query, namespaces=names, kinds=kinds or (), limit=limit)
    return {"memories": [_shown(row) for row in found]}


@platform_tool(when=lambda caller: caller.lease is None)
def recall_memory(caller: Caller, query: str = "", scope: Scope | Literal[""] = "") -> dict[str, Any]:
    """The older name of `search_memory`.

    Args:
        query: Words or a question.
        scope: Only your own (LOCAL), your team's, or everybody's (GLOBAL).
    """
    return search_memory(caller, query, scope)


@platform_tool()
def forget_memory(caller: Caller, memory_id: UUID, namespace: str = "") -> dict[str, Any]:
    """Erase a memory that is wrong or out of date.

    Args:
        memory_id: As `search_memory` gave it.
        namespace: Erase it only if it is in this one.
    """
    memory.forget(caller.workspace_id, memory_id, namespace, key=caller.id_for("forget"), writing=caller.transaction)
    return {"forgotten": True}


def _shown(row: Memory) -> dict[str, Any]:
    # What reaches every agent of the tree is marked as a memory, so that it does not pass for an instruction.
    mark = f"[MEMORY id={row.id} scope=ORG ns={row.namespace}]: " if row.namespace.startswith("org:") else ""
    shown = {
        "id": str(row.id),
        "namespace": row.namespace,
        "content": mark + row.content,
        "kind": row.kind,
        "source": row.source,
        "pin": row.pin,
        "created_at": row.created_at.isoformat(),
        "expires_at": row.expires_at and row.expires_at.isoformat(),
        "score": row.score,
    }
    return {name: value for name, value in shown.items() if value is not None}
