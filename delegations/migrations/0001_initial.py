import uuid
from decimal import Decimal

import django.contrib.postgres.fields
import django.core.validators
import django.db.models.deletion
import django.db.models.functions.datetime
import django.db.models.lookups
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("workspaces", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Delegation",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, primary_key=True, serialize=False)),
                (
                    "origin",
                    models.CharField(
                        choices=[("person", "Person"), ("agent", "Agent"), ("schedule", "Schedule")],
                        default="person",
                        max_length=10,
                    ),
                ),
                ("root_id", models.UUIDField(help_text="The top of its tree; null at the top.", null=True)),
                ("depth", models.PositiveSmallIntegerField(db_default=0)),
                ("task", models.TextField()),
                (
                    "context_id",
                    models.CharField(blank=True, help_text="Empty when it begins a conversation.", max_length=255),
                ),
                ("idempotency_key", models.CharField(blank=True, max_length=255)),
                (
                    "options",
                    models.JSONField(default=dict, help_text="How it is to be run and delivered; a retry keeps them."),
                ),
                ("priority", models.SmallIntegerField(default=50)),
                ("time_allowed", models.DurationField()),
                ("deadline", models.DateTimeField()),
                (
                    "excused_until",
                    models.DateTimeField(help_text="Set while it, or a descendant, waits for a person.", null=True),
                ),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("queued", "Queued"),
                            ("dispatched", "Dispatched"),
                            ("in_progress", "In Progress"),
                            ("waiting", "Waiting"),
                            ("stuck", "Stuck"),
                            ("completed", "Completed"),
                            ("failed", "Failed"),
                            ("cancelled", "Cancelled"),
                        ],
                        default="queued",
                        max_length=12,
                    ),
                ),
                (
                    "outcome",
                    models.CharField(
                        choices=[
                            ("ok", "Ok"),
                            ("error", "Error"),
                            ("timeout", "Timeout"),
                            ("killed", "Killed"),
                            ("budget_exceeded", "Budget Exceeded"),
                            ("cancelled", "Cancelled"),
                            ("dry_run", "Dry Run"),
                        ],
                        db_default="",
                        max_length=16,
                    ),
                ),
                ("result", models.TextField(db_default="")),
                ("error", models.TextField(db_default="")),
                (
                    "cancelling",
                    models.BooleanField(db_default=False, help_text="Its descendants have yet to be cancelled."),
                ),
                (
                    "rank",
                    models.SmallIntegerField(
                        default=50, help_text="Its priority in the queue, which is lower while it yields."
                    ),
                ),
                ("queued_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("not_before", models.DateTimeField(null=True)),
                (
                    "turns",
                    models.PositiveIntegerField(
                        db_default=0, help_text="Also the fence: only the latest turn may write."
                    ),
                ),
                (
                    "external",
                    models.BooleanField(db_default=False, help_text="Its latest turn went to an external agent."),
                ),
                ("fruitless_turns", models.PositiveSmallIntegerField(db_default=0)),
                ("checkpoint", models.JSONField(null=True)),
                ("input_tokens", models.PositiveBigIntegerField(db_default=0)),
                ("output_tokens", models.PositiveBigIntegerField(db_default=0)),
                ("thinking_tokens", models.PositiveBigIntegerField(db_default=0)),
                ("last_heartbeat", models.DateTimeField(null=True)),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("started_at", models.DateTimeField(null=True)),
                ("finished_at", models.DateTimeField(null=True)),
                (
                    "parent",
                    models.ForeignKey(
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="children",
                        to="delegations.delegation",
                    ),
                ),
                (
                    "retry_of",
                    models.ForeignKey(
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="retries",
                        to="delegations.delegation",
                    ),
                ),
                (
                    "source",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="sent",
                        to="workspaces.workspace",
                    ),
                ),
                (
                    "target",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="delegations",
                        to="workspaces.workspace",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="File",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, primary_key=True, serialize=False)),
                (
                    "uploader_id",
                    models.UUIDField(help_text="The workspace that sent it; null for a person.", null=True),
                ),
                ("name", models.CharField(max_length=255)),
                ("media_type", models.CharField(max_length=255)),
                ("size", models.PositiveBigIntegerField()),
                (
                    "created_at",
                    models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), db_index=True),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Instance",
            fields=[
                (
                    "workspace",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        serialize=False,
                        to="workspaces.workspace",
                    ),
                ),
                ("name", models.CharField(max_length=200)),
                ("attached_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
            ],
        ),
        migrations.CreateModel(
            name="Price",
            fields=[
                (
                    "model",
                    models.CharField(help_text="As provider:name.", max_length=200, primary_key=True, serialize=False),
                ),
                (
                    "input_per_million",
                    models.DecimalField(
                        decimal_places=6,
                        max_digits=12,
                        validators=[django.core.validators.MinValueValidator(Decimal("0"))],
                    ),
                ),
                (
                    "output_per_million",
                    models.DecimalField(
                        decimal_places=6,
                        max_digits=12,
                        validators=[django.core.validators.MinValueValidator(Decimal("0"))],
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Pulse",
            fields=[
                ("name", models.CharField(max_length=40, primary_key=True, serialize=False)),
                ("at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("report", models.JSONField(default=dict)),
            ],
        ),
        migrations.CreateModel(
            name="Worker",
            fields=[
                ("name", models.CharField(max_length=255, primary_key=True, serialize=False)),
                (
                    "runtimes",
                    django.contrib.postgres.fields.ArrayField(base_field=models.CharField(max_length=100), size=None),
                ),
                ("slots", models.PositiveIntegerField()),
                ("started_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("seen_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                (
                    "stalled_at",
                    models.DateTimeField(help_text="When it found that it took no messages, and exited.", null=True),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Approval",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, primary_key=True, serialize=False)),
                (
                    "task_id",
                    models.CharField(
                        blank=True, help_text="Its delegation's id, or the agent's own label.", max_length=255
                    ),
                ),
                ("action", models.TextField()),
                ("reason", models.TextField(blank=True)),
                ("context", models.JSONField(default=dict, help_text="For a tool call: the tool and its arguments.")),
                (
                    "status",
                    models.CharField(
                        choices=[("pending", "Pending"), ("approved", "Approved"), ("denied", "Denied")],
                        default="pending",
                        max_length=8,
                    ),
                ),
                ("decided_by", models.CharField(blank=True, max_length=255)),
                ("note", models.TextField(blank=True, help_text="What the agent is told with the decision.")),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("expires_at", models.DateTimeField()),
                ("decided_at", models.DateTimeField(null=True)),
                (
                    "workspace",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="approvals",
                        to="workspaces.workspace",
                    ),
                ),
                (
                    "delegation",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="approvals",
                        to="delegations.delegation",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Entry",
            fields=[
                (
                    "pk",
                    models.CompositePrimaryKey(
                        "delegation_id", "position", blank=True, editable=False, primary_key=True, serialize=False
                    ),
                ),
                ("position", models.PositiveIntegerField()),
                ("turn", models.PositiveIntegerField()),
                ("kind", models.CharField(max_length=10)),
                ("data", models.TextField()),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                (
                    "delegation",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="entries",
                        to="delegations.delegation",
                    ),
                ),
            ],
            options={
                "verbose_name_plural": "entries",
            },
        ),
        migrations.CreateModel(
            name="Attachment",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("kind", models.CharField(choices=[("input", "Input"), ("artifact", "Artifact")], max_length=10)),
                (
                    "key",
                    models.UUIDField(
                        help_text="A tool call that runs again replaces its artifact, and adds no second one."
                    ),
                ),
                (
                    "delegation",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="attachments",
                        to="delegations.delegation",
                    ),
                ),
                (
                    "file",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT, related_name="attachments", to="delegations.file"
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="PushConfig",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.CharField(help_text="The id that the client knows it by.", max_length=255)),
                (
                    "version",
                    models.CharField(help_text="Of A2A, which decides the form of a notification.", max_length=3),
                ),
                ("ciphertext", models.TextField(help_text="The config as JSON; it holds the client's credentials.")),
                (
                    "delegation",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="push_configs",
                        to="delegations.delegation",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Question",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, primary_key=True, serialize=False)),
                ("text", models.TextField()),
                ("answer", models.TextField(blank=True, help_text="Empty if it was closed without one.")),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("expires_at", models.DateTimeField()),
                ("closed_at", models.DateTimeField(null=True)),
                (
                    "delegation",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="questions",
                        to="delegations.delegation",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Turn",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("number", models.PositiveIntegerField()),
                ("slot", models.PositiveSmallIntegerField()),
                ("worker", models.CharField(blank=True, max_length=255)),
                (
                    "lease_until",
                    models.DateTimeField(help_text="Null while an external agent has the work.", null=True),
                ),
                (
                    "lapsed_at",
                    models.DateTimeField(help_text="When recovery first saw that the lease had run out.", null=True),
                ),
                (
                    "stop_reason",
                    models.CharField(db_default="", help_text="Why it has been asked to stop.", max_length=20),
                ),
                ("stop_detail", models.TextField(db_default="")),
                ("steps_before", models.PositiveIntegerField(db_default=0)),
                ("input_tokens", models.PositiveBigIntegerField(db_default=0)),
                ("output_tokens", models.PositiveBigIntegerField(db_default=0)),
                ("cost", models.DecimalField(db_default=0, decimal_places=12, max_digits=30)),
                ("reason", models.CharField(db_default="", help_text="Why it ended.", max_length=20)),
                ("detail", models.TextField(db_default="")),
                ("started_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("ended_at", models.DateTimeField(null=True)),
                (
                    "delegation",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="turn_set",
                        to="delegations.delegation",
                    ),
                ),
                (
                    "workspace",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="turns",
                        to="workspaces.workspace",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Wait",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("kind", models.CharField(choices=[("child", "Child"), ("person", "Person")], max_length=10)),
                ("subject", models.UUIDField(help_text="The child, the approval or the question.")),
                ("until", models.DateTimeField(help_text="When a wait for a person expires.", null=True)),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                (
                    "delegation",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="waits",
                        to="delegations.delegation",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Webhook",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, primary_key=True, serialize=False)),
                ("url", models.CharField(max_length=2000)),
                ("type", models.CharField(max_length=60)),
                ("body", models.TextField()),
                (
                    "headers",
                    models.TextField(
                        blank=True, help_text="Encrypted, since they may hold the receiver's credentials."
                    ),
                ),
                ("delegation_id", models.UUIDField(null=True)),
                ("attempts", models.PositiveSmallIntegerField(default=0)),
                (
                    "due_at",
                    models.DateTimeField(
                        db_default=django.db.models.functions.datetime.Now(),
                        help_text="Null once delivered or given up.",
                        null=True,
                    ),
                ),
                ("delivered_at", models.DateTimeField(null=True)),
                ("error", models.TextField(blank=True)),
                (
                    "created_at",
                    models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), db_index=True),
                ),
            ],
            options={
                "indexes": [
                    models.Index(condition=models.Q(("due_at__isnull", False)), fields=["due_at"], name="webhook_due")
                ],
            },
        ),
        migrations.CreateModel(
            name="Budget",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, primary_key=True, serialize=False)),
                (
                    "period",
                    models.CharField(
                        choices=[("day", "Day"), ("week", "Week"), ("month", "Month"), ("tree", "Tree")],
                        default="month",
                        max_length=5,
                    ),
                ),
                (
                    "max_seconds",
                    models.FloatField(
                        blank=True, null=True, validators=[django.core.validators.MinValueValidator(Decimal("0"))]
                    ),
                ),
                ("max_tokens", models.PositiveBigIntegerField(blank=True, null=True)),
                (
                    "max_cost",
                    models.DecimalField(
                        blank=True,
                        decimal_places=6,
                        max_digits=18,
                        null=True,
                        validators=[django.core.validators.MinValueValidator(Decimal("0"))],
                    ),
                ),
                (
                    "created_at",
                    models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), editable=False),
                ),
                (
                    "caller",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="budgets_as_caller",
                        to="workspaces.workspace",
                    ),
                ),
                (
                    "workspace",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="budgets",
                        to="workspaces.workspace",
                    ),
                ),
            ],
            options={
                "constraints": [
                    models.UniqueConstraint(
                        fields=("workspace", "caller", "period"),
                        name="one_budget_a_scope",
                        nulls_distinct=False,
                        violation_error_message="There is a budget for this workspace, caller and period already.",
                    ),
                    models.CheckConstraint(
                        condition=models.Q(("workspace__isnull", False), ("caller__isnull", False), _connector="OR"),
                        name="budget_has_a_scope",
                        violation_error_message="A budget needs a workspace, a caller or both.",
                    ),
                ],
            },
        ),
        migrations.CreateModel(
            name="Handover",
            fields=[
                (
                    "delegation",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        serialize=False,
                        to="delegations.delegation",
                    ),
                ),
                (
                    "round",
                    models.PositiveIntegerField(
                        default=0, help_text="Messages that the agent is known to be done with."
                    ),
                ),
                (
                    "task_id",
                    models.TextField(blank=True, help_text="The agent's A2A task, while it may still be running."),
                ),
                ("context_id", models.TextField(blank=True, help_text="Of that task.")),
                (
                    "awaits_reply",
                    models.BooleanField(default=False, help_text="A reply that names no delegation may end it."),
                ),
                (
                    "stop_settled",
                    models.BooleanField(default=False, help_text="The request to stop this turn has had its answer."),
                ),
                ("due_at", models.DateTimeField(null=True)),
                (
                    "question",
                    models.ForeignKey(
                        help_text="Whose answer that task waits for.",
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        to="delegations.question",
                    ),
                ),
            ],
        ),
        migrations.AddIndex(
            model_name="delegation",
            index=models.Index(
                condition=models.Q(
                    django.db.models.lookups.Exact(
                        models.Func("status", output_field=models.TextField(), template="(%(expressions)s || '')"),
                        "queued",
                    )
                ),
                fields=["target", "-rank", "queued_at"],
                name="delegation_queue",
            ),
        ),
        migrations.AddIndex(
            model_name="delegation",
            index=models.Index(fields=["created_at"], name="delegation_by_age"),
        ),
        migrations.AddIndex(
            model_name="delegation",
            index=models.Index(fields=["status", "created_at"], name="delegation_by_status"),
        ),
        migrations.AddIndex(
            model_name="delegation",
            index=models.Index(fields=["target", "created_at"], name="delegation_of_target"),
        ),
        migrations.AddIndex(
            model_name="delegation",
            index=models.Index(
                condition=models.Q(("source__isnull", False)),
                fields=["source", "created_at"],
                name="delegation_of_source",
            ),
        ),
        migrations.AddIndex(
            model_name="delegation",
            index=models.Index(
                condition=models.Q(("parent__isnull", False)), fields=["parent"], name="delegation_of_parent"
            ),
        ),
        migrations.AddIndex(
            model_name="delegation",
            index=models.Index(
                condition=models.Q(("root_id__isnull", False)), fields=["root_id"], name="delegation_of_root"
            ),
        ),
        migrations.AddIndex(
            model_name="delegation",
            index=models.Index(
                condition=models.Q(("context_id", ""), _negated=True),
                fields=["context_id"],
                name="delegation_of_context",
            ),
        ),
        migrations.AddIndex(
            model_name="delegation",
            index=models.Index(condition=models.Q(("cancelling", True)), fields=["id"], name="delegation_cancelling"),
        ),
        migrations.AddConstraint(
            model_name="delegation",
            constraint=models.UniqueConstraint(
                condition=models.Q(("idempotency_key", ""), _negated=True),
                fields=("target", "idempotency_key", "source"),
                name="delegation_key_is_used_once",
                nulls_distinct=False,
            ),
        ),
        migrations.AddConstraint(
            model_name="delegation",
            constraint=models.UniqueConstraint(
                condition=models.Q(("retry_of__isnull", False)), fields=("retry_of",), name="delegation_is_retried_once"
            ),
        ),
        migrations.AddConstraint(
            model_name="delegation",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    models.Q(
                        ("finished_at", None),
                        ("outcome", ""),
                        ("status__in", ("queued", "dispatched", "in_progress", "waiting", "stuck")),
                    ),
                    models.Q(
                        ("finished_at__isnull", False),
                        ("status__in", ("completed", "failed", "cancelled")),
                        models.Q(("outcome", ""), _negated=True),
                    ),
                    _connector="OR",
                ),
                name="delegation_has_an_outcome_when_final",
            ),
        ),
        migrations.AddIndex(
            model_name="approval",
            index=models.Index(fields=["workspace", "created_at"], name="approval_of_workspace"),
        ),
        migrations.AddIndex(
            model_name="approval",
            index=models.Index(fields=["created_at"], name="approval_by_age"),
        ),
        migrations.AddIndex(
            model_name="approval",
            index=models.Index(
                condition=models.Q(("status", "pending")), fields=["expires_at"], name="approval_pending"
            ),
        ),
        migrations.AddConstraint(
            model_name="approval",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    models.Q(("decided_at", None), ("status", "pending")),
                    models.Q(models.Q(("status", "pending"), _negated=True), ("decided_at__isnull", False)),
                    _connector="OR",
                ),
                name="approval_has_a_time_when_decided",
            ),
        ),
        migrations.AddConstraint(
            model_name="attachment",
            constraint=models.UniqueConstraint(fields=("delegation", "key"), name="one_attachment_a_key"),
        ),
        migrations.AddConstraint(
            model_name="pushconfig",
            constraint=models.UniqueConstraint(fields=("delegation", "name"), name="push_config_is_named_once"),
        ),
        migrations.AddIndex(
            model_name="question",
            index=models.Index(fields=["created_at"], name="question_by_age"),
        ),
        migrations.AddIndex(
            model_name="question",
            index=models.Index(condition=models.Q(("closed_at", None)), fields=["expires_at"], name="question_open"),
        ),
        migrations.AddIndex(
            model_name="turn",
            index=models.Index(fields=["workspace", "started_at"], name="turn_of_workspace"),
        ),
        migrations.AddConstraint(
            model_name="turn",
            constraint=models.UniqueConstraint(fields=("delegation", "number"), name="turn_number_is_used_once"),
        ),
        migrations.AddConstraint(
            model_name="turn",
            constraint=models.UniqueConstraint(
                condition=models.Q(("ended_at", None)), fields=("workspace", "slot"), name="one_turn_a_slot"
            ),
        ),
        migrations.AddConstraint(
            model_name="wait",
            constraint=models.UniqueConstraint(fields=("delegation", "subject"), name="one_wait_a_subject"),
        ),
        migrations.AddIndex(
            model_name="handover",
            index=models.Index(condition=models.Q(("due_at__isnull", False)), fields=["due_at"], name="handover_due"),
        ),
    ]
