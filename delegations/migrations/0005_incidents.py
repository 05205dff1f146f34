import django.db.models.deletion
import django.db.models.functions.datetime
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("delegations", "0004_mark_unpriced_turns"),
        ("workspaces", "0003_secrets_revision"),
    ]

    operations = [
        migrations.CreateModel(
            name="Hold",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "worker",
                    models.CharField(
                        blank=True, help_text="Empty when no other worker would do better.", max_length=255
                    ),
                ),
                (
                    "revision",
                    models.PositiveIntegerField(help_text="Of the workspace. A newer one may have mended it."),
                ),
                ("detail", models.TextField()),
                (
                    "partial",
                    models.BooleanField(
                        db_default=False, help_text="Other work got past it, so only the stuck rows wait."
                    ),
                ),
                ("probes", models.PositiveIntegerField(db_default=0)),
                (
                    "probed_id",
                    models.UUIDField(help_text="The stuck row that was queued as the probe, if one was.", null=True),
                ),
                ("met_at", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                (
                    "probe_since",
                    models.DateTimeField(help_text="The first turn to start after this is the probe.", null=True),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Incident",
            fields=[
                (
                    "id",
                    models.UUIDField(
                        editable=False, help_text="Follows from the cause.", primary_key=True, serialize=False
                    ),
                ),
                ("mendable", models.BooleanField(help_text="Or else it passes by itself.")),
                ("detail", models.TextField()),
                ("since", models.DateTimeField(db_default=django.db.models.functions.datetime.Now())),
                ("alarmed", models.BooleanField(db_default=False)),
                ("probes", models.PositiveIntegerField(db_default=0)),
                (
                    "probe_at",
                    models.DateTimeField(
                        db_default=django.db.models.functions.datetime.Now(),
                        help_text="When one turn may find out whether it is over.",
                    ),
                ),
            ],
        ),
        migrations.AddField(
            model_name="delegation",
            name="incident_id",
            field=models.UUIDField(help_text="Set while it is stuck until a fault is mended.", null=True),
        ),
        migrations.AddField(
            model_name="hold",
            name="workspace",
            field=models.ForeignKey(
                db_constraint=False,
                on_delete=django.db.models.deletion.CASCADE,
                related_name="holds",
                to="workspaces.workspace",
            ),
        ),
        migrations.AddField(
            model_name="hold",
            name="incident",
            field=models.ForeignKey(
                db_index=False,
                on_delete=django.db.models.deletion.CASCADE,
                related_name="holds",
                to="delegations.incident",
            ),
        ),
        migrations.AddConstraint(
            model_name="hold",
            constraint=models.UniqueConstraint(fields=("incident", "workspace", "worker"), name="one_hold_a_place"),
        ),
    ]
