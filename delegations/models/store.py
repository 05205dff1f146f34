from django.db import models
from django.db.models.functions import Now

from workspaces.models import Workspace


class StoreItem(models.Model):
    """An item that an agent's code keeps across conversations, as a LangGraph graph does in `runtime.store`."""

    # No constraint, which would keep a release that knows no store from purging a workspace.
    workspace = models.ForeignKey(Workspace, models.CASCADE, related_name="+", db_constraint=False, db_index=False)
    namespace = models.TextField(db_collation="C", help_text="Its labels, each followed by a separator.")
    key = models.TextField()
    value = models.TextField()  # JSON; jsonb would reorder its keys
    vectors = models.BinaryField(help_text="Of length 1, as little-endian floats of four bytes, one after another.")
    dimensions = models.PositiveIntegerField()
    size = models.PositiveIntegerField()
    origin = models.UUIDField(help_text="The write that created it.")
    ttl = models.DurationField(null=True)
    expires_at = models.DateTimeField(null=True)
    created_at = models.DateTimeField(db_default=Now())
    updated_at = models.DateTimeField(db_default=Now())

    class Meta:
        constraints = [models.UniqueConstraint(fields=["workspace", "namespace", "key"], name="one_store_item_a_key")]

    def __str__(self) -> str:
        return self.key
