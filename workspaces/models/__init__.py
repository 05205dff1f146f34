"""The tables of this app."""

from workspaces.models.activity import Activity
from workspaces.models.deploy import Check, Deploy
from workspaces.models.event import Event
from workspaces.models.memory import Embedding, Memory, VectorSpace
from workspaces.models.secret import Secret
from workspaces.models.spending import Spending
from workspaces.models.token import Token
from workspaces.models.version import Archive, PastSpec
from workspaces.models.workspace import Workspace

__all__ = [
    "Activity",
    "Archive",
    "Check",
    "Deploy",
    "Embedding",
    "Event",
    "Memory",
    "PastSpec",
    "Secret",
    "Spending",
    "Token",
    "VectorSpace",
    "Workspace",
]
