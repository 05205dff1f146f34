"""The base of a view that finds a delegation for its caller."""

from uuid import UUID

from delegations.features import teams
from delegations.models.delegation import DelegationQuerySet
from workspaces.api.base import AnyToken, ApiView
from workspaces.errors import Forbidden


class DelegationView(ApiView):
    """A workspace sees the delegations that it was given and those that it asked of workspaces still in its reach."""

    permission_classes = [AnyToken]

    @property
    def visible(self) -> DelegationQuerySet:
        return teams.visible_to(self.caller.workspace_id)

    def must_have_asked(self, delegation_id: UUID, action: str) -> None:
        """Refuse a caller who is neither the admin nor the one who asked for the delegation."""
        if not self.caller.speaks_for(self.visible.only("source").find(delegation_id).source_id):
            raise Forbidden(f"Only whoever asked for a delegation may {action}.")
