import json
from typing import Self

from django.db import models
from django.db.models import Q
from django.db.models.functions import Now

from delegations.models.delegation import Delegation
from molecule_runtime.kernel import transcript
from workspaces.models import Workspace


class TurnQuerySet(models.QuerySet["Turn"]):
    def open(self) -> Self:
        """Each holds a slot of its workspace: this is what "busy" means."""
        return self.filter(ended_at=None)


class Turn(models.Model):
    """One attempt at a delegation. It stays open until its code has really stopped, even if the row is cancelled."""

    delegation = models.ForeignKey(Delegation, models.CASCADE, related_name="turn_set", db_index=False)
    number = models.PositiveIntegerField()
    # No constraint: checking one would lock the workspace's row for every turn. It goes with its delegation.
    workspace = models.ForeignKey(
        Workspace, models.DO_NOTHING, related_name="turns", db_constraint=False, db_index=False
    )
    slot = models.PositiveSmallIntegerField()
    worker = models.CharField(max_length=255, blank=True)

    lease_until = models.DateTimeField(null=True, help_text="Null while an external agent has the work.")
    lapsed_at = models.DateTimeField(null=True, help_text="When recovery first saw that the lease had run out.")
    stop_reason = models.CharField(max_length=20, db_default="", help_text="Why it has been asked to stop.")
    stop_detail = models.TextField(db_default="")

    steps_before = models.PositiveIntegerField(db_default=0)
    input_tokens = models.PositiveBigIntegerField(db_default=0)
    output_tokens = models.PositiveBigIntegerField(db_default=0)
    cache_read_tokens = models.PositiveBigIntegerField(db_default=0)
    cache_write_tokens = models.PositiveBigIntegerField(db_default=0)
    cost = models.DecimalField(max_digits=30, decimal_places=12, db_default=0)
    unpriced_model = models.TextField(db_default="", help_text="A model with no price, whose steps `cost` leaves out.")

    reason = models.CharField(max_length=20, db_default="", help_text="Why it ended.")
    detail = models.TextField(db_default="")
    started_at = models.DateTimeField(db_default=Now())
    ended_at = models.DateTimeField(null=True)

    objects = TurnQuerySet.as_manager()

    class Meta:
        indexes = [models.Index(fields=["workspace", "started_at"], name="turn_of_workspace")]
        constraints = [
            models.UniqueConstraint(fields=["delegation", "number"], name="turn_number_is_used_once"),
            models.UniqueConstraint(fields=["workspace", "slot"], condition=Q(ended_at=None), name="one_turn_a_slot"),
        ]

    def __str__(self) -> str:
        return f"Turn {self.number} of {self.delegation_id}"


class Entry(models.Model):
    """One line of a delegation's transcript. Rows are only ever added."""

    pk = models.CompositePrimaryKey("delegation_id", "position")
    delegation = models.ForeignKey(Delegation, models.CASCADE, related_name="entries", db_index=False)
    position = models.PositiveIntegerField()
    turn = models.PositiveIntegerField()
    kind = models.CharField(max_length=10)
    data = models.TextField()  # JSON; jsonb would reorder its keys, and a replay must be exact
    created_at = models.DateTimeField(db_default=Now())

    class Meta:
        verbose_name_plural = "entries"

    def __str__(self) -> str:
        return f"{self.kind} {self.position}"

    @property
    def content(self) -> transcript.Entry:
        return transcript.parse_entry(json.loads(self.data))
