"""Work between agents: who may ask what of whom, and what each knows of the others."""

from delegations.features.teams.delegating import delegate, visible_to

__all__ = ["delegate", "visible_to"]
