"""What agents keep beyond one delegation. Rights come from the tree, at each call.

`operations` and `seeding` are the way in. Behind them is one of the two `stores`.
"""

from workspaces.memory.namespaces import SCOPES, Namespace, Rights
from workspaces.memory.operations import commit, forget, search
from workspaces.memory.seeding import seed

__all__ = ["SCOPES", "Namespace", "Rights", "commit", "forget", "search", "seed"]
