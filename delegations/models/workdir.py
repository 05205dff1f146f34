"""The stored workdirs: each is a line of revisions, and a file's row says in which of them it stands."""

import uuid
from typing import Self

from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.indexes import GinIndex
from django.db import models
from django.db.models import Q
from django.db.models.functions import Now

from delegations.models.delegation import Delegation
from workspaces.models import Workspace


class Workdir(models.Model):
    """The files of one delegation, conversation or workspace. It has a row from its first file on."""

    id = models.UUIDField(primary_key=True, editable=False)
    workspace = models.ForeignKey(Workspace, models.SET_NULL, null=True, related_name="+")
    scope = models.CharField(max_length=12)
    revision = models.PositiveIntegerField(default=0)
    stamp = models.UUIDField(default=uuid.uuid4, help_text="New with each revision. A copy that has it is up to date.")
    location = models.TextField(blank=True, help_text="Its path in the runner that last changed it.")

    def __str__(self) -> str:
        return str(self.id)


class Snapshot(models.Model):
    """The revision of a workdir at one point of a delegation. Pruning takes those that have lost theirs."""

    workdir = models.ForeignKey(Workdir, models.CASCADE, related_name="snapshots")
    revision = models.PositiveIntegerField()
    delegation = models.ForeignKey(Delegation, models.SET_NULL, null=True, related_name="snapshots")
    position = models.PositiveIntegerField(
        null=True, help_text="The entry whose step made this revision; null if the delegation only found it."
    )

    class Meta:
        constraints = [models.UniqueConstraint(fields=["delegation", "position"], name="one_snapshot_an_entry")]

    def __str__(self) -> str:
        return f"Revision {self.revision} of {self.workdir_id}"


class WorkdirFileQuerySet(models.QuerySet["WorkdirFile"]):
    def at(self, revision: int) -> Self:
        return self.filter(Q(until=None) | Q(until__gt=revision), since__lte=revision)


class WorkdirFile(models.Model):
    """A file, folder or link, as it stood from the revision `since` up to, but not in, `until`."""

    workdir = models.ForeignKey(Workdir, models.CASCADE, related_name="files", db_index=False)
    path = models.TextField()
    key = models.UUIDField(help_text="A digest of its workdir and path, since a path can be too long for an index.")
    since = models.PositiveIntegerField()
    until = models.PositiveIntegerField(null=True)

    kind = models.CharField(max_length=10)
    mode = models.PositiveSmallIntegerField()
    size = models.PositiveBigIntegerField()
    modified = models.BigIntegerField(help_text="In nanoseconds since 1970.")
    target = models.TextField(blank=True)
    chunks = ArrayField(models.UUIDField())

    objects = WorkdirFileQuerySet.as_manager()

    class Meta:
        indexes = [
            models.Index(fields=["workdir", "since"], name="workdir_file_since"),
            models.Index(fields=["workdir", "until"], name="workdir_file_until"),
            GinIndex(fields=["chunks"], name="workdir_file_chunks"),
        ]
        constraints = [models.UniqueConstraint(fields=["key"], condition=Q(until=None), name="one_file_a_path")]

    def __str__(self) -> str:
        return self.path


class Pack(models.Model):
    """Chunks of one workspace as one object in Django's storage, so that many small files cost few requests."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    workspace_id = models.UUIDField()
    size = models.PositiveIntegerField()
    wanted_at = models.DateTimeField(db_default=Now(), help_text="When a turn last counted on one of its chunks.")
    checked = models.BooleanField(default=False, help_text="Pruning has found a file for each of its chunks.")

    class Meta:
        indexes = [models.Index(fields=["wanted_at"], condition=Q(checked=False), name="pack_unchecked")]

    def __str__(self) -> str:
        return str(self.id)

    @property
    def path(self) -> str:
        return f"workdirs/{self.id.hex[:2]}/{self.id}"


class Chunk(models.Model):
    """A piece of a file's content, which a workspace stores once. Its id is a digest of that content."""

    pk = models.CompositePrimaryKey("id", "workspace_id")
    id = models.UUIDField()
    workspace_id = models.UUIDField()
    pack = models.ForeignKey(Pack, models.CASCADE, related_name="chunks")
    offset = models.PositiveIntegerField()
    size = models.PositiveIntegerField()

    def __str__(self) -> str:
        return str(self.id)
