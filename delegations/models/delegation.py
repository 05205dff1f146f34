import json
import uuid
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from typing import Any, Self

from django.db import models
from django.db.models import Q
from django.db.models.functions import Now

from molecule_runtime.kernel.request import Retry
from molecule_runtime.kernel.transcript import Head, Usage
from workspaces.errors import NotFound
from workspaces.models import Workspace


class Status(models.TextChoices):
    """Written by delegations.ledger.status alone."""

    QUEUED = "queued"
    DISPATCHED = "dispatched"
    IN_PROGRESS = "in_progress"
    WAITING = "waiting"
    STUCK = "stuck"
    COMPLETED = "completed"
    FAILED = "failed"
    CANCELLED = "cancelled"


RUNNING = (Status.DISPATCHED, Status.IN_PROGRESS)
IN_FLIGHT = (Status.QUEUED, *RUNNING, Status.WAITING)
OPEN = (*IN_FLIGHT, Status.STUCK)
FINAL = (Status.COMPLETED, Status.FAILED, Status.CANCELLED)


def has_status(*statuses: str) -> Q:
    """The condition for a search by status. The statuses must be all open or all final.

    The index of open rows serves only a query that also asks for no outcome. So it never competes for a statement that
    finds its row by id, or in a workspace's queue, and merely checks its status.
    """
    return Q(status__in=statuses) if set(statuses) <= set(FINAL) else Q(status__in=statuses, outcome="")


class Outcome(models.TextChoices):
    OK = "ok"
    ERROR = "error"
    TIMEOUT = "timeout"
    KILLED = "killed"
    BUDGET_EXCEEDED = "budget_exceeded"
    CANCELLED = "cancelled"
    DRY_RUN = "dry_run"

    @property
    def status(self) -> Status:
        if self is Outcome.CANCELLED:
            return Status.CANCELLED
        return Status.COMPLETED if self in (Outcome.OK, Outcome.DRY_RUN) else Status.FAILED


class Origin(models.TextChoices):
    PERSON = "person"
    AGENT = "agent"
    SCHEDULE = "schedule"


def id_of_call(workspace_id: uuid.UUID, kind: str, key: str) -> uuid.UUID:
    """The id of what the tool call with this key creates, such as a child or an approval."""
    return uuid.uuid5(workspace_id, f"{kind}/{key}")


class DelegationQuerySet(models.QuerySet["Delegation"]):
    def queued(self) -> Self:
        return self.filter(status=Status.QUEUED)

    def in_flight(self) -> Self:
        return self.filter(has_status(*IN_FLIGHT))

    def open(self) -> Self:
        return self.filter(has_status(*OPEN))

    def held(self) -> Self:
        """Those that are stuck until a fault is mended."""
        return self.filter(incident_id__isnull=False, status=Status.STUCK)

    def in_conversation_of(self, delegation: "Delegation") -> Self:
        """A conversation belongs to its two parties: the same `context_id` from another source is another one."""
        in_context = Q(context_id=delegation.conversation)
        with suppress(ValueError):
            in_context |= Q(pk=uuid.UUID(delegation.conversation), context_id="")
        return self.filter(in_context, target=delegation.target_id, source=delegation.source_id)

    def locked(self, *, skip_locked: bool = False) -> Self:
        """Lock order: a workspace before its delegations, a child before its parent, a delegation before its turn."""
        return self.select_for_update(no_key=True, of=["self"], skip_locked=skip_locked)

    def find(self, delegation_id: uuid.UUID) -> "Delegation":
        try:
            return self.get(pk=delegation_id)
        except Delegation.DoesNotExist:
            raise NotFound(f"There is no delegation {delegation_id}.") from None


class Delegation(models.Model):
    """One piece of work asked of a workspace: a row of the one ledger."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    target = models.ForeignKey(Workspace, models.CASCADE, related_name="delegations", db_index=False)
    # It outlives a purged source, whose work must not come to look like a person's.
    source = models.ForeignKey(
        Workspace, models.DO_NOTHING, null=True, related_name="sent", db_constraint=False, db_index=False
    )
    origin = models.CharField(max_length=10, choices=Origin, default=Origin.PERSON)
    parent = models.ForeignKey("self", models.SET_NULL, null=True, related_name="children", db_index=False)
    root_id = models.UUIDField(null=True, help_text="The top of its tree; null at the top.")
    depth = models.PositiveSmallIntegerField(db_default=0)
    retry_of = models.ForeignKey("self", models.SET_NULL, null=True, related_name="retries", db_index=False)

    task = models.TextField()
    context_id = models.CharField(max_length=255, blank=True, help_text="Empty when it begins a conversation.")
    idempotency_key = models.CharField(max_length=255, blank=True)
    options = models.JSONField(default=dict, help_text="How it is to be run and delivered; a retry keeps them.")
    priority = models.SmallIntegerField(default=50)
    time_allowed = models.DurationField()
    deadline = models.DateTimeField()
    excused_until = models.DateTimeField(null=True, help_text="Set while it, or a descendant, waits for a person.")

    status = models.CharField(max_length=12, choices=Status, default=Status.QUEUED)
    outcome = models.CharField(max_length=16, choices=Outcome, db_default="")
    result = models.TextField(db_default="")
    error = models.TextField(db_default="")
    incident_id = models.UUIDField(null=True, help_text="Set while it is stuck until a fault is mended.")
    cancelling = models.BooleanField(db_default=False, help_text="Its descendants have yet to be cancelled.")

    rank = models.SmallIntegerField(default=50, help_text="Its priority in the queue, which is lower while it yields.")
    queued_at = models.DateTimeField(db_default=Now())
    not_before = models.DateTimeField(null=True)

    turns = models.PositiveIntegerField(db_default=0, help_text="Also the fence: only the latest turn may write.")
    external = models.BooleanField(db_default=False, help_text="Its latest turn went to an external agent.")
    version = models.CharField(  # noqa: DJ001
        max_length=64,
        null=True,
        help_text="The one that it began on; empty for a folder. If null, its next turn takes the live one.",
    )
    fruitless_turns = models.PositiveSmallIntegerField(db_default=0)
    checkpoint = models.JSONField(null=True)
    input_tokens = models.PositiveBigIntegerField(db_default=0)
    output_tokens = models.PositiveBigIntegerField(db_default=0)
    thinking_tokens = models.PositiveBigIntegerField(db_default=0)

    last_heartbeat = models.DateTimeField(null=True)
    created_at = models.DateTimeField(db_default=Now())
    started_at = models.DateTimeField(null=True)
    finished_at = models.DateTimeField(null=True)

    objects = DelegationQuerySet.as_manager()

    class Meta:
        # Each change of status writes to every index that holds the row, so those that can be are partial.
        indexes = [
            models.Index(
                fields=["target", "-rank", "queued_at"], condition=Q(status="queued"), name="delegation_queued"
            ),
            models.Index(fields=["created_at"], name="delegation_by_age"),
            models.Index(fields=["status", "created_at"], condition=Q(outcome=""), name="delegation_open"),
            models.Index(fields=["status", "created_at"], condition=Q(status__in=FINAL), name="delegation_final"),
            models.Index(fields=["target", "created_at"], name="delegation_of_target"),
            models.Index(
                fields=["source", "created_at"], condition=Q(source__isnull=False), name="delegation_of_source"
            ),
            models.Index(fields=["parent"], condition=Q(parent__isnull=False), name="delegation_of_parent"),
            models.Index(fields=["root_id"], condition=Q(root_id__isnull=False), name="delegation_of_root"),
            models.Index(
                fields=["context_id", "target", "finished_at"],
                condition=~Q(context_id=""),
                name="delegation_of_conversation",
            ),
            models.Index(fields=["target"], condition=Q(incident_id__isnull=False), name="delegation_held"),
            models.Index(fields=["id"], condition=Q(cancelling=True), name="delegation_cancelling"),
        ]
        constraints = [
            models.UniqueConstraint(
                fields=["target", "idempotency_key", "source"],
                condition=~Q(idempotency_key=""),
                nulls_distinct=False,
                name="delegation_key_is_used_once",
            ),
            models.UniqueConstraint(
                fields=["retry_of"], condition=Q(retry_of__isnull=False), name="delegation_is_retried_once"
            ),
            models.CheckConstraint(
                condition=Q(status__in=OPEN, outcome="", finished_at=None)
                | (Q(status__in=FINAL, finished_at__isnull=False) & ~Q(outcome="")),
                name="delegation_has_an_outcome_when_final",
            ),
        ]

    def __str__(self) -> str:
        return str(self.id)

    @classmethod
    def from_row(cls, row: Any) -> Self:
        """From a row of `workspaces.infrastructure.sql.execute`. Fields that it lacks are deferred."""
        values = row._asdict()
        for name in ("options", "checkpoint"):
            if values.get(name):
                values[name] = json.loads(values[name])
        names = [field.attname for field in cls._meta.concrete_fields if field.attname in values]
        return cls.from_db("default", names, [values[name] for name in names])

    @property
    def final(self) -> bool:
        return self.status in FINAL

    @property
    def outdated(self) -> bool:
        """Whether it runs on a version that is no longer live."""
        return self.version not in (None, self.target.live_version)

    @property
    def settled(self) -> bool:
        """Whether nothing more will happen without a person."""
        return self.status not in IN_FLIGHT

    @property
    def goes_on(self) -> bool:
        """Whether it will come to an end without a retry, so that its parent may wait for that."""
        return not self.settled or (self.status == Status.STUCK and self.incident_id is not None)

    @property
    def retry(self) -> Retry | None:
        return Retry.model_validate(self.options["retry"]) if "retry" in self.options else None

    @property
    def replaces(self) -> list[uuid.UUID]:
        """The ids of the earlier tries that it stands in for."""
        return [uuid.UUID(earlier) for earlier in self.options.get("replaces", [])]

    @property
    def history_until(self) -> datetime | None:
        """It is shown the messages of its conversation that had ended by then."""
        inherited = self.options.get("history_until")
        return datetime.fromisoformat(inherited) if inherited else self.started_at

    def tries(self) -> Iterator["Delegation"]:
        """Itself, its retry, and so on."""
        row: Delegation | None = self
        while row:
            yield row
            row = row.retries.first() if row.final else None

    @property
    def conversation(self) -> str:
        return self.context_id or str(self.id)

    @property
    def head(self) -> Head:
        return Head.model_validate(self.checkpoint or {})

    @property
    def usage(self) -> Usage:
        return Usage(
            input_tokens=self.input_tokens, output_tokens=self.output_tokens, thinking_tokens=self.thinking_tokens
        )
