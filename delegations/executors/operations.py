"""Performs, under a turn's lease, the operations that `molecule_runtime.runner.remote` asks of the platform."""

import base64
import functools
import inspect
import io
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any
from uuid import UUID

from pydantic import Base64Bytes, BaseModel, create_model

from delegations import tools
from delegations.features import budgets, workdirs
from delegations.features.files import access, store
from delegations.features.store import items
from delegations.features.workdirs import chunks
from delegations.ledger.turns.lease import Lease
from delegations.tools import people
from molecule_runtime.kernel.ending import Failure, Reason, Stop
from molecule_runtime.kernel.store import Listing, Search, Write
from molecule_runtime.kernel.transcript import Call, Head, parse_entry
from molecule_runtime.spec import Scope
from molecule_runtime.text import clean
from molecule_runtime.workdir.nodes import Change, Digest
from workspaces.errors import Refused

OPERATIONS: dict[str, Callable[..., Any]] = {}


def perform(lease: Lease, op: str, args: dict[str, Any]) -> Any:
    """Perform the operation named `op`. Each is safe to repeat, because one that loses the database is tried again."""
    if op not in OPERATIONS:
        raise Failure(f"The platform has no operation {op!r}.")
    try:
        return OPERATIONS[op](lease, **args)
    except Refused as refusal:
        raise Failure(str(refusal)) from None


def checked(op: str, args: dict[str, Any]) -> dict[str, Any]:
    """Validate the arguments of an outside caller by the operation's signature. Raises pydantic's `ValidationError`."""
    return dict(_arguments(op).model_validate(args)) if op in OPERATIONS else args


@functools.cache
def _arguments(op: str) -> type[BaseModel]:
    _, *parameters = inspect.signature(OPERATIONS[op]).parameters.values()
    fields: dict[str, Any] = {p.name: (p.annotation, ... if p.default is p.empty else p.default) for p in parameters}
    return create_model(op, **fields)


def operation(function: Callable[..., Any]) -> Callable[..., Any]:
    OPERATIONS[function.__name__] = function
    return function


@operation
def save(
    lease: Lease,
    entry: dict[str, Any],
    head: dict[str, Any],
    files: dict[str, Any] | None = None,
    write: dict[str, Any] | None = None,
) -> str | None:
    """Store an entry with its files or its write to the store. Say why another runner should go on, if one should."""
    step, new_head = parse_entry(clean(entry)), Head.model_validate(clean(head))
    with lease.fenced() if files or write else nullcontext():
        outdated = lease.save(step, new_head)
        if files:
            workdirs.commit(lease.delegation, new_head.entries - 1, Change.model_validate(files))
        if write:
            items.write(lease.delegation.target_id, Write.model_validate(clean(write)))
    return "its secrets have changed" if outdated else None


@operation
def search_store(lease: Lease, search: dict[str, Any]) -> list[dict[str, Any]]:
    found = items.search(lease.delegation.target_id, Search.model_validate(clean(search)), lease.fenced)
    return [item.model_dump(mode="json") for item in found]


@operation
def list_store(lease: Lease, listing: dict[str, Any]) -> list[list[str]]:
    return items.namespaces(lease.delegation.target_id, Listing.model_validate(clean(listing)))


@operation
def open_workdir(lease: Lease, scope: Scope, stamp: str | None) -> dict[str, Any]:
    if scope == "workspace" and lease.delegation.external and lease.delegation.target.max_concurrent_tasks > 1:
        raise Stop(Reason.MENDABLE, "workdir.scope is workspace, so max_concurrent_tasks must be 1.")
    return workdirs.open_for(lease.delegation, scope, stamp).model_dump(mode="json")


@operation
def missing_chunks(lease: Lease, ids: list[Digest]) -> list[str]:
    return [key.hex for key in chunks.missing(lease.delegation.target_id, list(map(UUID, ids)))]


@operation
def put_chunks(lease: Lease, contents: list[Base64Bytes]) -> None:
    chunks.put(lease.delegation.target_id, contents)


@operation
def group_chunks(lease: Lease, ids: list[Digest]) -> list[list[str]]:
    return [[key.hex for key in pack] for pack in chunks.by_pack(lease.delegation.target_id, list(map(UUID, ids)))]


@operation
def get_chunks(lease: Lease, ids: list[Digest]) -> list[memoryview]:
    try:
        contents = chunks.get(lease.delegation.target_id, list(map(UUID, ids)))
    except FileNotFoundError as error:
        detail = f"Its files are not in storage, which all workers must share: {error}"
        raise Stop(Reason.MENDABLE, detail) from None
    return [memoryview(content) for content in contents]


@operation
def output(lease: Lease, text: str) -> None:
    lease.record("DELEGATION_OUTPUT", text=text)


@operation
def event(lease: Lease, name: str, payload: dict[str, Any]) -> None:
    lease.record("DELEGATION_NOTE", name, **payload)


@operation
def offer(lease: Lease) -> dict[str, Any]:
    return tools.offer(tools.Caller.in_turn(lease)).model_dump()


@operation
def call_tool(lease: Lease, name: str, arguments: dict[str, Any], key: str) -> Any:
    return tools.call(tools.Caller.in_turn(lease, key), name, arguments)


@operation
def review(lease: Lease, call: dict[str, Any], key: str) -> str:
    return people.review(tools.Caller.in_turn(lease, key), Call.model_validate(call))


@operation
def reviewed(lease: Lease, key: str) -> dict[str, Any] | None:
    call = people.reviewed(tools.Caller.in_turn(lease, key))
    return call.model_dump() if call else None


@operation
def check_budget(lease: Lease) -> str:
    return budgets.used_up(lease.delegation)


@operation
def read_file(lease: Lease, file_id: str) -> str:
    with store.opened(store.find(file_id, access.in_scope_of(lease.delegation))) as content:
        return base64.b64encode(content.read()).decode()


@operation
def add_artifact(lease: Lease, name: str, content: str, media_type: str, key: str) -> dict[str, Any]:
    file = store.stage(name, io.BytesIO(base64.b64decode(content)), media_type, lease.delegation.target_id)
    with lease.fenced():
        store.attach_artifact(lease.delegation.id, file, key)
        lease.record("DELEGATION_ARTIFACT", file=file.ref.model_dump())
    return file.ref.model_dump()
