import uuid
from typing import Self

from django.db import models
from django.db.models import F, Q
from django.db.models.functions import Now

from workspaces.infrastructure import cipher


class SecretQuerySet(models.QuerySet["Secret"]):
    def in_force(self, workspace_id: uuid.UUID) -> Self:
        """Return one row for each key: the workspace's own, else the global one."""
        rows = self.filter(Q(workspace_id=workspace_id) | Q(workspace=None))
        return rows.order_by("key", F("workspace_id").asc(nulls_last=True)).distinct("key")

    def decrypted(self) -> dict[str, str]:
        return {secret.key: secret.value for secret in self}


class Secret(models.Model):
    """An environment variable of one workspace, or of all. Written by workspaces.setup.secrets."""

    workspace = models.ForeignKey(
        "Workspace", models.CASCADE, null=True, blank=True, related_name="secrets", db_index=False
    )
    key = models.CharField(max_length=255)
    ciphertext = cipher.CiphertextField(editable=False)
    created_at = models.DateTimeField(db_default=Now(), editable=False)
    updated_at = models.DateTimeField(db_default=Now(), editable=False)

    objects = SecretQuerySet.as_manager()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["workspace", "key"], nulls_distinct=False, name="one_secret_a_key")
        ]

    def __str__(self) -> str:
        return self.key

    @property
    def value(self) -> str:
        return cipher.decrypt(self.ciphertext, self.key)

    @property
    def scope(self) -> str:
        return "workspace" if self.workspace_id else "global"
