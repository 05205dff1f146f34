"""The stored side of workdirs: their revisions, the chunks of their files, and the pruning of both."""

from delegations.features.workdirs.pruning import prune
from delegations.features.workdirs.revisions import commit, open_for, rewind

__all__ = ["commit", "open_for", "prune", "rewind"]
