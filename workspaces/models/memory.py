import uuid
from typing import Self

from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.indexes import GinIndex
from django.contrib.postgres.search import SearchVector, SearchVectorField
from django.db import models
from django.db.models.functions import Now

from molecule_runtime.text import preview
from workspaces.models.workspace import Workspace


class MemoryQuerySet(models.QuerySet["Memory"]):
    def unexpired(self) -> Self:
        return self.filter(models.Q(expires_at=None) | models.Q(expires_at__gt=Now()))


class Memory(models.Model):
    """Something that an agent keeps beyond one delegation. Written by workspaces.memory."""

    class Kind(models.TextChoices):
        FACT = "fact"
        SUMMARY = "summary"
        CHECKPOINT = "checkpoint"

    class Source(models.TextChoices):
        AGENT = "agent"
        RUNTIME = "runtime"
        USER = "user"

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    namespace = models.CharField(max_length=256)
    owner = models.ForeignKey(
        Workspace, models.CASCADE, related_name="+", help_text="The workspace that the namespace is named after."
    )
    author = models.ForeignKey(Workspace, models.SET_NULL, null=True, related_name="memories")
    content = models.TextField()
    label = models.CharField(max_length=100, default="general", help_text="What the v1 routes call `namespace`.")
    kind = models.CharField(max_length=10, choices=Kind, default=Kind.FACT)
    source = models.CharField(max_length=10, choices=Source, default=Source.AGENT)
    pin = models.BooleanField(default=False)
    expires_at = models.DateTimeField(null=True, blank=True)
    created_at = models.DateTimeField(db_default=Now(), editable=False)

    seeded = models.BooleanField(default=False, editable=False, help_text="One of its author's initial memories.")
    owed_to_plugin = models.BooleanField(default=False, editable=False)
    embedded_in = models.BigIntegerField(default=0, db_index=True, editable=False, help_text="A vector space's id.")
    words = models.GeneratedField(
        expression=SearchVector("content", config="english"), output_field=SearchVectorField(), db_persist=True
    )

    objects = MemoryQuerySet.as_manager()

    score: float | None = None  # of a search

    class Meta:
        verbose_name_plural = "memories"
        indexes = [
            models.Index(fields=["namespace", "-pin", "-created_at"], name="memory_foremost"),
            GinIndex(fields=["words"], name="memory_words", fastupdate=False),  # every search would scan the backlog
            models.Index(fields=["expires_at"], name="memory_expiry", condition=models.Q(expires_at__isnull=False)),
            models.Index(fields=["created_at"], name="memory_owed", condition=models.Q(owed_to_plugin=True)),
        ]

    def __str__(self) -> str:
        return preview(self.content, 80)


class VectorSpace(models.Model):
    """The vectors that one model made at one size; only those can be compared. Each space has an index of its own."""

    model = models.TextField()
    dimensions = models.PositiveIntegerField()

    def __str__(self) -> str:
        return f"{self.model} ({self.dimensions})"


class RealField(models.FloatField[float, float]):
    def db_type(self, connection: object) -> str:
        return "real"


class Embedding(models.Model):
    """A memory's vector. It is a plain array, which queries cast, so the schema is the same without pgvector."""

    memory = models.OneToOneField(Memory, models.CASCADE, primary_key=True)
    space = models.ForeignKey(VectorSpace, models.CASCADE)
    vector = ArrayField(RealField())

    def __str__(self) -> str:
        return str(self.memory_id)
