from django.db import models

from delegations.models.delegation import Delegation
from workspaces.infrastructure.cipher import CiphertextField


class PushConfig(models.Model):
    """Where an A2A client wants to be told of a task. Written by delegations.features.a2a.notifications."""

    delegation = models.ForeignKey(Delegation, models.CASCADE, related_name="push_configs", db_index=False)
    name = models.CharField(max_length=255, help_text="The id that the client knows it by.")
    version = models.CharField(max_length=3, help_text="Of A2A, which decides the form of a notification.")
    ciphertext = CiphertextField(help_text="The config as JSON; it holds the client's credentials.")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["delegation", "name"], name="push_config_is_named_once")]

    def __str__(self) -> str:
        return self.name
