"""Which memories a workspace may read and write."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self
from uuid import UUID

from molecule_runtime.text import preview
from workspaces.errors import Forbidden
from workspaces.models import Workspace
from workspaces.state import tree

SCOPES = {"LOCAL": "workspace", "TEAM": "team", "GLOBAL": "org"}


@dataclass(frozen=True)
class Namespace:
    kind: str
    owner_id: UUID
    writable: bool = True

    @property
    def name(self) -> str:
        return f"{self.kind}:{self.owner_id}"


@dataclass(frozen=True)
class Rights:
    """The namespaces of one workspace, as the tree stands now. Each goes by its name, its kind or its scope."""

    readable: tuple[Namespace, ...]

    @classmethod
    def of(cls, workspace_id: UUID) -> Self:
        Workspace.objects.only("id").find(workspace_id)
        above = tree.ancestors(workspace_id) or [workspace_id]
        org = Namespace("org", above[-1], writable=above[-1] == workspace_id)
        return cls((Namespace("workspace", workspace_id), Namespace("team", above[0]), org))

    @property
    def writable(self) -> list[Namespace]:
        return [namespace for namespace in self.readable if namespace.writable]

    def to_read(self, names: Iterable[str]) -> list[Namespace]:
        """Return those of `names` that may be read; with no names, all."""
        wanted = {SCOPES.get(name.upper(), name.lower()) for name in names}
        return [space for space in self.readable if not wanted or wanted & {space.name, space.kind}]

    def to_write(self, name: str) -> Namespace:
        if not (found := self.to_read([name])):
            yours = ", ".join(namespace.name for namespace in self.writable)
            raise Forbidden(f"The namespace {preview(name)!r} is not one of this workspace's: {yours}.")
        if not found[0].writable:
            raise Forbidden("Only the root of the tree may change the organisation's (GLOBAL) memory.")
        return found[0]
