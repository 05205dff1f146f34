import json

from django.db import models
from django.db.models.functions import Now

from delegations.models.delegation import Delegation
from molecule_runtime.kernel import transcript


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
