import uuid

import django.contrib.postgres.fields
import django.contrib.postgres.indexes
import django.contrib.postgres.search
import django.core.serializers.json
import django.core.validators
import django.db.models.deletion
import django.db.models.functions.datetime
from django.db import migrations, models

import workspaces.models.memory


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="VectorSpace",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("model", models.TextField()),
                ("dimensions", models.PositiveIntegerField()),
            ],
        ),
        migrations.CreateModel(
            name="Workspace",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, primary_key=True, serialize=False)),
                (
                    "name",
                    models.CharField(
                        max_length=255,
                        validators=[
                            django.core.validators.RegexValidator(
                                "[\\x00-\\x1f\\x7f]",
                                "Must be one line, with no control characters.",
                                inverse_match=True,
                            )
                        ],
                    ),
                ),
                ("role", models.CharField(blank=True, max_length=1000)),
                ("runtime", models.CharField(default="builtin", max_length=100)),
                (
                    "max_concurrent_tasks",
                    models.PositiveSmallIntegerField(
                        default=1, validators=[django.core.validators.MinValueValidator(1)]
                    ),
                ),
                (
                    "tier",
                    models.PositiveSmallIntegerField(
                        default=3, help_text="A label for clients; it changes nothing here."
                    ),
                ),
                (
                    "budget_limit",
                    models.PositiveBigIntegerField(
                        blank=True, help_text="What it may spend a month, in cents.", null=True
                    ),
                ),
                ("config_path", models.TextField(blank=True)),
                (
                    "import_key",
                    models.TextField(blank=True, editable=False, help_text="Where in which file an import found it."),
                ),
                (
                    "overrides",
                    models.JSONField(blank=True, default=dict, help_text="Fields that win over config.yaml."),
                ),
                ("spec", models.JSONField(default=dict, editable=False, help_text="The last good reading of both.")),
                (
                    "problems",
                    models.JSONField(default=list, editable=False, help_text="What preflight says stops all work."),
                ),
                (
                    "warnings",
                    models.JSONField(default=list, editable=False, help_text="What is amiss but stops nothing."),
                ),
                (
                    "ceiling_seconds",
                    models.FloatField(default=0, editable=False, help_text="The session ceiling in force; 0 is off."),
                ),
                (
                    "revision",
                    models.PositiveIntegerField(
                        default=1, editable=False, help_text="Runners of an older one are replaced."
                    ),
                ),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("online", "Online"),
                            ("degraded", "Degraded"),
                            ("failed", "Failed"),
                            ("paused", "Paused"),
                            ("awaiting_agent", "Awaiting Agent"),
                            ("offline", "Offline"),
                            ("removed", "Removed"),
                        ],
                        default="online",
                        editable=False,
                        max_length=20,
                    ),
                ),
                ("status_reason", models.TextField(blank=True, editable=False)),
                ("runtime_state", models.CharField(blank=True, editable=False, max_length=20)),
                ("sample_error", models.TextField(blank=True, editable=False)),
                ("error_rate", models.FloatField(default=0, editable=False)),
                (
                    "backoff_until",
                    models.DateTimeField(editable=False, help_text="No turn starts before this.", null=True),
                ),
                ("url", models.CharField(blank=True, max_length=2000)),
                (
                    "delivery_mode",
                    models.CharField(
                        blank=True, choices=[("push", "Push"), ("poll", "Poll")], editable=False, max_length=4
                    ),
                ),
                ("agent_card", models.JSONField(editable=False, null=True)),
                ("capabilities", models.JSONField(default=dict, editable=False)),
                ("active_tasks", models.PositiveIntegerField(default=0, editable=False)),
                ("current_task", models.TextField(blank=True, editable=False)),
                ("uptime_seconds", models.PositiveBigIntegerField(default=0, editable=False)),
                ("last_heartbeat", models.DateTimeField(editable=False, null=True)),
                ("registration_open_until", models.DateTimeField(editable=False, null=True)),
                (
                    "created_at",
                    models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), editable=False),
                ),
                (
                    "parent",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="children",
                        to="workspaces.workspace",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Token",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, primary_key=True, serialize=False)),
                ("digest", models.CharField(editable=False, max_length=64, unique=True)),
                ("prefix", models.CharField(editable=False, max_length=8)),
                (
                    "created_at",
                    models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), editable=False),
                ),
                ("last_used_at", models.DateTimeField(editable=False, null=True)),
                ("revoked_at", models.DateTimeField(editable=False, null=True)),
                (
                    "workspace",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="tokens",
                        to="workspaces.workspace",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Spending",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("day", models.DateField()),
                ("source_id", models.UUIDField(null=True)),
                (
                    "slot",
                    models.PositiveSmallIntegerField(
                        help_text="Null for what an external agent says it has spent.", null=True
                    ),
                ),
                ("seconds", models.FloatField(db_default=0)),
                ("tokens", models.PositiveBigIntegerField(db_default=0)),
                ("cost", models.DecimalField(db_default=0, decimal_places=12, max_digits=30)),
                (
                    "workspace",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="spending",
                        to="workspaces.workspace",
                    ),
                ),
            ],
            options={
                "verbose_name_plural": "spending",
            },
        ),
        migrations.CreateModel(
            name="Secret",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("key", models.CharField(max_length=255)),
                ("ciphertext", models.TextField(editable=False)),
                (
                    "created_at",
                    models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), editable=False),
                ),
                (
                    "updated_at",
                    models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), editable=False),
                ),
                (
                    "workspace",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="secrets",
                        to="workspaces.workspace",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Memory",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, primary_key=True, serialize=False)),
                ("namespace", models.CharField(max_length=256)),
                ("content", models.TextField()),
                (
                    "label",
                    models.CharField(
                        default="general", help_text="What the v1 routes call `namespace`.", max_length=100
                    ),
                ),
                (
                    "kind",
                    models.CharField(
                        choices=[("fact", "Fact"), ("summary", "Summary"), ("checkpoint", "Checkpoint")],
                        default="fact",
                        max_length=10,
                    ),
                ),
                (
                    "source",
                    models.CharField(
                        choices=[("agent", "Agent"), ("runtime", "Runtime"), ("user", "User")],
                        default="agent",
                        max_length=10,
                    ),
                ),
                ("pin", models.BooleanField(default=False)),
                ("expires_at", models.DateTimeField(blank=True, null=True)),
                (
                    "created_at",
                    models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), editable=False),
                ),
                (
                    "seeded",
                    models.BooleanField(
                        default=False, editable=False, help_text="One of its author's initial memories."
                    ),
                ),
                ("owed_to_plugin", models.BooleanField(default=False, editable=False)),
                (
                    "embedded_in",
                    models.BigIntegerField(db_index=True, default=0, editable=False, help_text="A vector space's id."),
                ),
                (
                    "words",
                    models.GeneratedField(
                        db_persist=True,
                        expression=django.contrib.postgres.search.SearchVector("content", config="english"),
                        output_field=django.contrib.postgres.search.SearchVectorField(),
                    ),
                ),
                (
                    "author",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="memories",
                        to="workspaces.workspace",
                    ),
                ),
                (
                    "owner",
                    models.ForeignKey(
                        help_text="The workspace that the namespace is named after.",
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="workspaces.workspace",
                    ),
                ),
            ],
            options={
                "verbose_name_plural": "memories",
            },
        ),
        migrations.CreateModel(
            name="Event",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.CharField(max_length=40)),
                ("delegation_id", models.UUIDField(null=True)),
                ("reason", models.TextField(blank=True, db_default="")),
                ("payload", models.JSONField(default=dict, encoder=django.core.serializers.json.DjangoJSONEncoder)),
                ("created_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                (
                    "transaction",
                    models.BigIntegerField(
                        db_default=models.Func(template="pg_current_xact_id()::text::bigint"), editable=False
                    ),
                ),
                (
                    "snapshot",
                    models.TextField(db_default=models.Func(template="pg_current_snapshot()::text"), editable=False),
                ),
                (
                    "workspace",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="events",
                        to="workspaces.workspace",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Activity",
            fields=[
                ("sequence", models.BigAutoField(primary_key=True, serialize=False)),
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, unique=True)),
                (
                    "activity_type",
                    models.CharField(
                        choices=[
                            ("a2a_send", "A2A Send"),
                            ("a2a_receive", "A2A Receive"),
                            ("task_update", "Task Update"),
                            ("agent_log", "Agent Log"),
                            ("skill_promotion", "Skill Promotion"),
                            ("memory_write", "Memory Write"),
                            ("delegation", "Delegation"),
                            ("cron_run", "Cron Run"),
                            ("error", "Error"),
                        ],
                        max_length=20,
                    ),
                ),
                ("source_id", models.UUIDField(blank=True, help_text="Empty for a person.", null=True)),
                ("target_id", models.UUIDField(blank=True, null=True)),
                ("delegation_id", models.UUIDField(blank=True, null=True)),
                ("method", models.CharField(blank=True, max_length=100)),
                ("summary", models.TextField(blank=True)),
                ("status", models.CharField(default="ok", max_length=20)),
                ("error_detail", models.TextField(blank=True)),
                ("duration_ms", models.PositiveIntegerField(blank=True, null=True)),
                (
                    "data",
                    models.JSONField(blank=True, default=dict, help_text="Of a message: its text and its sender."),
                ),
                ("request_body", models.JSONField(blank=True, null=True)),
                ("response_body", models.JSONField(blank=True, null=True)),
                (
                    "seen",
                    models.BooleanField(
                        db_default=False, editable=False, help_text="A message that its agent has fetched."
                    ),
                ),
                (
                    "closed",
                    models.BooleanField(
                        default=False, editable=False, help_text="A message that needs no answer any more."
                    ),
                ),
                (
                    "created_at",
                    models.DateTimeField(db_default=django.db.models.functions.datetime.Now(), editable=False),
                ),
                (
                    "workspace",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="activity",
                        to="workspaces.workspace",
                    ),
                ),
            ],
            options={
                "verbose_name_plural": "activity",
            },
        ),
        migrations.CreateModel(
            name="Embedding",
            fields=[
                (
                    "memory",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        serialize=False,
                        to="workspaces.memory",
                    ),
                ),
                (
                    "vector",
                    django.contrib.postgres.fields.ArrayField(
                        base_field=workspaces.models.memory.RealField(), size=None
                    ),
                ),
                ("space", models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, to="workspaces.vectorspace")),
            ],
        ),
        migrations.AddConstraint(
            model_name="workspace",
            constraint=models.CheckConstraint(
                condition=models.Q(("parent", models.F("id")), _negated=True), name="workspace_is_not_its_own_parent"
            ),
        ),
        migrations.AddConstraint(
            model_name="workspace",
            constraint=models.CheckConstraint(
                condition=models.Q(("max_concurrent_tasks__gte", 1)), name="workspace_has_a_slot"
            ),
        ),
        migrations.AddIndex(
            model_name="spending",
            index=models.Index(
                condition=models.Q(("source_id__isnull", False)), fields=["source_id", "day"], name="spending_of_source"
            ),
        ),
        migrations.AddConstraint(
            model_name="spending",
            constraint=models.UniqueConstraint(
                fields=("workspace", "day", "source_id", "slot"), name="one_spending_a_day", nulls_distinct=False
            ),
        ),
        migrations.AddConstraint(
            model_name="secret",
            constraint=models.UniqueConstraint(
                fields=("workspace", "key"), name="one_secret_a_key", nulls_distinct=False
            ),
        ),
        migrations.AddIndex(
            model_name="memory",
            index=models.Index(fields=["namespace", "-pin", "-created_at"], name="memory_foremost"),
        ),
        migrations.AddIndex(
            model_name="memory",
            index=django.contrib.postgres.indexes.GinIndex(fastupdate=False, fields=["words"], name="memory_words"),
        ),
        migrations.AddIndex(
            model_name="memory",
            index=models.Index(
                condition=models.Q(("expires_at__isnull", False)), fields=["expires_at"], name="memory_expiry"
            ),
        ),
        migrations.AddIndex(
            model_name="memory",
            index=models.Index(condition=models.Q(("owed_to_plugin", True)), fields=["created_at"], name="memory_owed"),
        ),
        migrations.AddIndex(
            model_name="event",
            index=models.Index(fields=["workspace", "id"], name="event_of_workspace"),
        ),
        migrations.AddIndex(
            model_name="event",
            index=models.Index(fields=["delegation_id", "id"], name="event_of_delegation"),
        ),
        migrations.AddIndex(
            model_name="activity",
            index=models.Index(fields=["workspace", "sequence"], name="activity_of_workspace"),
        ),
    ]
