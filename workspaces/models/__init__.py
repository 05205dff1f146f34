from workspaces.models.event import Event
from workspaces.models.workspace import Workspace

__all__ = ["Event", "Workspace"]
