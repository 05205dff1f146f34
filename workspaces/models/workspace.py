import uuid
from typing import Self

from django.core.exceptions import ValidationError
from django.core.validators import MaxLengthValidator, MinValueValidator, RegexValidator
from django.db import models
from django.db.models.functions import Now

from molecule_runtime.spec import AgentSpec
from workspaces.errors import NotFound, Refused

LONGEST_ROLE = 100_000  # characters
ONE_LINE = RegexValidator(r"[\x00-\x1f\x7f]", "Must be one line, with no control characters.", inverse_match=True)


class WorkspaceQuerySet(models.QuerySet["Workspace"]):
    def live(self) -> Self:
        return self.exclude(status=Workspace.Status.REMOVED)

    def announced(self) -> Self:
        """Keep those that other workspaces may see: while a registration is open, the id alone claims the token."""
        return self.exclude(registration_open_until__gt=Now())

    def find(self, workspace_id: uuid.UUID, *, lock: bool = False) -> "Workspace":
        # FOR NO KEY UPDATE lets rows that point at the workspace be written meanwhile.
        rows = self.select_for_update(no_key=True) if lock else self
        try:
            return rows.live().get(pk=workspace_id)
        except Workspace.DoesNotExist:
            raise NotFound(f"There is no workspace {workspace_id}.") from None


class Workspace(models.Model):
    """One agent, with a place in the tree."""

    class Status(models.TextChoices):
        """Written by workspaces.state.status alone."""

        ONLINE = "online"
        DEGRADED = "degraded"
        FAILED = "failed"
        PAUSED = "paused"
        AWAITING_AGENT = "awaiting_agent"
        OFFLINE = "offline"
        REMOVED = "removed"

    class DeliveryMode(models.TextChoices):
        PUSH = "push"
        POLL = "poll"

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    parent = models.ForeignKey("self", models.PROTECT, null=True, blank=True, related_name="children")
    name = models.CharField(max_length=255, validators=[ONE_LINE])
    role = models.TextField(blank=True, validators=[MaxLengthValidator(LONGEST_ROLE)])
    runtime = models.CharField(max_length=100, default="builtin")
    max_concurrent_tasks = models.PositiveSmallIntegerField(default=1, validators=[MinValueValidator(1)])
    tier = models.PositiveSmallIntegerField(default=3, help_text="A label for clients; it changes nothing here.")
    budget_limit = models.PositiveBigIntegerField(
        null=True, blank=True, help_text="What it may spend a month, in cents."
    )

    config_path = models.TextField(blank=True)
    live_version = models.CharField(
        max_length=64, default="", db_default="", editable=False, help_text="Empty unless it is deployed."
    )
    import_key = models.TextField(blank=True, editable=False, help_text="Where in which file an import found it.")
    overrides = models.JSONField(default=dict, blank=True, help_text="Fields that win over config.yaml.")
    spec = models.JSONField(default=dict, editable=False, help_text="The last good reading of both.")
    problems = models.JSONField(default=list, editable=False, help_text="What preflight says stops all work.")
    warnings = models.JSONField(default=list, editable=False, help_text="What is amiss but stops nothing.")
    ceiling_seconds = models.FloatField(default=0, editable=False, help_text="The session ceiling in force; 0 is off.")
    queue = models.CharField(
        max_length=100, db_default="", editable=False, help_text="Where its turns wait, if not in its runtime's queue."
    )
    one_turn = models.BooleanField(
        db_default=False, editable=False, help_text="All its work shares one workdir, so it uses one slot."
    )
    revision = models.PositiveIntegerField(default=1, editable=False, help_text="Runners of an older one are replaced.")
    secrets_revision = models.PositiveIntegerField(
        db_default=0, editable=False, help_text="Turns of an older revision end at their next step, to be resumed."
    )

    status = models.CharField(max_length=20, choices=Status, default=Status.ONLINE, editable=False)
    status_reason = models.TextField(blank=True, editable=False)
    runtime_state = models.CharField(max_length=20, blank=True, editable=False)
    sample_error = models.TextField(blank=True, editable=False)
    error_rate = models.FloatField(default=0, editable=False)
    backoff_until = models.DateTimeField(null=True, editable=False, help_text="No turn starts before this.")

    # What an external agent says of itself.
    url = models.CharField(max_length=2000, blank=True)
    delivery_mode = models.CharField(max_length=4, choices=DeliveryMode, blank=True, editable=False)
    agent_card = models.JSONField(null=True, editable=False)
    capabilities = models.JSONField(default=dict, editable=False)
    active_tasks = models.PositiveIntegerField(default=0, editable=False)
    current_task = models.TextField(blank=True, editable=False)
    uptime_seconds = models.PositiveBigIntegerField(default=0, editable=False)
    last_heartbeat = models.DateTimeField(null=True, editable=False)  # no index, so that a beat is a HOT update
    registration_open_until = models.DateTimeField(null=True, editable=False)

    created_at = models.DateTimeField(db_default=Now(), editable=False)

    objects = WorkspaceQuerySet.as_manager()

    class Meta:
        constraints = [
            models.CheckConstraint(condition=~models.Q(parent=models.F("id")), name="workspace_is_not_its_own_parent"),
            models.CheckConstraint(condition=models.Q(max_concurrent_tasks__gte=1), name="workspace_has_a_slot"),
        ]

    def __str__(self) -> str:
        return self.name

    def validate(self) -> None:
        """Refuse what does not fit its column, whether it came from a request or from a file."""
        written = {"name", "role", "runtime", "max_concurrent_tasks", "tier", "budget_limit", "url"}
        try:
            self.clean_fields(exclude={field.name for field in self._meta.fields} - written)
        except ValidationError as error:
            raise Refused(" ".join(f"{name}: {texts[0]}" for name, texts in error.message_dict.items())) from None

    @property
    def external(self) -> bool:
        return self.runtime == "external"

    @property
    def route(self) -> str:
        """The runtime whose workers run its turns."""
        return self.queue or self.runtime

    @property
    def agent_spec(self) -> AgentSpec:
        return AgentSpec.model_validate(self.spec)
