"""The tables of this app."""

from workspaces.models.activity import Activity
from workspaces.models.event import Event
from workspaces.models.memory import Embedding, Memory, VectorSpace
from workspaces.models.secret import Secret
from workspaces.models.spending import Spending
from workspaces.models.token import Token
from workspaces.models.workspace import Workspace

__all__ = ["Activity", "Embedding", "Event", "Memory", "Secret", "Spending", "Token", "VectorSpace", "Workspace"]
