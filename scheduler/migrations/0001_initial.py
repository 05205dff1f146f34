import uuid

import django.core.validators
import django.db.models.deletion
import django.db.models.functions.datetime
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("delegations", "0001_initial"),
        ("workspaces", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Schedule",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, primary_key=True, serialize=False)),
                (
                    "name",
                    models.CharField(
                        blank=True,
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
                ("cron_expr", models.CharField(max_length=255, verbose_name="cron expression")),
                ("timezone", models.CharField(default="UTC", max_length=64)),
                ("prompt", models.TextField()),
                ("enabled", models.BooleanField(default=True)),
                (
                    "overlap",
                    models.CharField(
                        choices=[("queue", "Queue"), ("skip", "Skip"), ("replace", "Replace")],
                        default="queue",
                        help_text="When an earlier fire has not ended.",
                        max_length=7,
                    ),
                ),
                (
                    "catch_up",
                    models.CharField(
                        choices=[("latest", "Latest"), ("skip", "Skip"), ("all", "All")],
                        default="latest",
                        help_text="When due times passed during downtime.",
                        max_length=6,
                    ),
                ),
                ("options", models.JSONField(blank=True, default=dict, help_text="Passed to each of its delegations.")),
                (
                    "source",
                    models.CharField(
                        choices=[("template", "Template"), ("runtime", "Runtime")],
                        default="runtime",
                        editable=False,
                        max_length=8,
                    ),
                ),
                ("next_run_at", models.DateTimeField(editable=False, null=True)),
                (
                    "last_run_at",
                    models.DateTimeField(editable=False, help_text="When a fire last reached the ledger.", null=True),
                ),
                (
                    "run_count",
                    models.PositiveBigIntegerField(db_default=0, editable=False, help_text="Skips count too."),
                ),
                (
                    "last_status",
                    models.CharField(db_default="", editable=False, help_text="Of the last to end.", max_length=10),
                ),
                ("last_error", models.TextField(db_default="", editable=False)),
                (
                    "empty_answers",
                    models.PositiveIntegerField(db_default=0, editable=False, help_text="How many in a row."),
                ),
                (
                    "held_up",
                    models.BooleanField(
                        db_default=False, editable=False, help_text="A fire waited past the next due time."
                    ),
                ),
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
                        on_delete=django.db.models.deletion.CASCADE, related_name="schedules", to="workspaces.workspace"
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Fire",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("due_at", models.DateTimeField()),
                ("manual", models.BooleanField(default=False, help_text="Asked for with “run now”.")),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("submitted", "Submitted"),
                            ("ok", "Ok"),
                            ("stale", "Stale"),
                            ("error", "Error"),
                            ("cancelled", "Cancelled"),
                            ("skipped", "Skipped"),
                        ],
                        max_length=10,
                    ),
                ),
                ("reason", models.TextField(blank=True)),
                ("fired_at", models.DateTimeField()),
                ("finished_at", models.DateTimeField(null=True)),
                (
                    "delegation",
                    models.OneToOneField(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="fire",
                        to="delegations.delegation",
                    ),
                ),
                (
                    "schedule",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="fires",
                        to="scheduler.schedule",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Prompt",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("kind", models.CharField(choices=[("initial", "Initial"), ("idle", "Idle")], max_length=7)),
                (
                    "due_at",
                    models.DateTimeField(
                        db_index=True, help_text="Null once an initial prompt has been sent.", null=True
                    ),
                ),
                (
                    "delegation",
                    models.OneToOneField(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="prompt",
                        to="delegations.delegation",
                    ),
                ),
                (
                    "workspace",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="prompts",
                        to="workspaces.workspace",
                    ),
                ),
            ],
            options={
                "constraints": [models.UniqueConstraint(fields=("workspace", "kind"), name="one_prompt_of_a_kind")],
            },
        ),
        migrations.AddIndex(
            model_name="schedule",
            index=models.Index(fields=["next_run_at"], name="schedule_by_due_time"),
        ),
        migrations.AddIndex(
            model_name="schedule",
            index=models.Index(fields=["created_at"], name="schedule_by_age"),
        ),
        migrations.AddConstraint(
            model_name="schedule",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    models.Q(("enabled", True), ("next_run_at__isnull", False)),
                    models.Q(("enabled", False), ("next_run_at", None)),
                    _connector="OR",
                ),
                name="schedule_has_a_due_time_when_enabled",
            ),
        ),
        migrations.AddIndex(
            model_name="fire",
            index=models.Index(condition=models.Q(("finished_at", None)), fields=["schedule"], name="fire_unfinished"),
        ),
        migrations.AddConstraint(
            model_name="fire",
            constraint=models.UniqueConstraint(fields=("schedule", "due_at"), name="one_fire_a_due_time"),
        ),
    ]
