import uuid

import django.contrib.postgres.fields
import django.contrib.postgres.indexes
import django.db.models.deletion
import django.db.models.functions.datetime
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("delegations", "0008_queue_views"),
        ("workspaces", "0004_queue_and_one_turn"),
    ]

    operations = [
        migrations.CreateModel(
            name="Pack",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, editable=False, primary_key=True, serialize=False)),
                ("workspace_id", models.UUIDField()),
                ("size", models.PositiveIntegerField()),
                (
                    "wanted_at",
                    models.DateTimeField(
                        db_default=django.db.models.functions.datetime.Now(),
                        help_text="When a turn last counted on one of its chunks.",
                    ),
                ),
                (
                    "checked",
                    models.BooleanField(default=False, help_text="Pruning has found a file for each of its chunks."),
                ),
            ],
            options={
                "indexes": [
                    models.Index(condition=models.Q(("checked", False)), fields=["wanted_at"], name="pack_unchecked")
                ],
            },
        ),
        migrations.CreateModel(
            name="Chunk",
            fields=[
                (
                    "pk",
                    models.CompositePrimaryKey(
                        "id", "workspace_id", blank=True, editable=False, primary_key=True, serialize=False
                    ),
                ),
                ("id", models.UUIDField()),
                ("workspace_id", models.UUIDField()),
                ("offset", models.PositiveIntegerField()),
                ("size", models.PositiveIntegerField()),
                (
                    "pack",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="chunks", to="delegations.pack"
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Workdir",
            fields=[
                ("id", models.UUIDField(editable=False, primary_key=True, serialize=False)),
                ("scope", models.CharField(max_length=12)),
                ("revision", models.PositiveIntegerField(default=0)),
                (
                    "stamp",
                    models.UUIDField(
                        default=uuid.uuid4, help_text="New with each revision. A copy that has it is up to date."
                    ),
                ),
                ("location", models.TextField(blank=True, help_text="Its path in the runner that last changed it.")),
                (
                    "workspace",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="+",
                        to="workspaces.workspace",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Snapshot",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("revision", models.PositiveIntegerField()),
                (
                    "position",
                    models.PositiveIntegerField(
                        help_text="The entry whose step made this revision; null if the delegation only found it.",
                        null=True,
                    ),
                ),
                (
                    "delegation",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="snapshots",
                        to="delegations.delegation",
                    ),
                ),
                (
                    "workdir",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="snapshots", to="delegations.workdir"
                    ),
                ),
            ],
            options={
                "constraints": [
                    models.UniqueConstraint(fields=("delegation", "position"), name="one_snapshot_an_entry")
                ],
            },
        ),
        migrations.CreateModel(
            name="WorkdirFile",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("path", models.TextField()),
                (
                    "key",
                    models.UUIDField(
                        help_text="A digest of its workdir and path, since a path can be too long for an index."
                    ),
                ),
                ("since", models.PositiveIntegerField()),
                ("until", models.PositiveIntegerField(null=True)),
                ("kind", models.CharField(max_length=10)),
                ("mode", models.PositiveSmallIntegerField()),
                ("size", models.PositiveBigIntegerField()),
                ("modified", models.BigIntegerField(help_text="In nanoseconds since 1970.")),
                ("target", models.TextField(blank=True)),
                ("chunks", django.contrib.postgres.fields.ArrayField(base_field=models.UUIDField(), size=None)),
                (
                    "workdir",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="files",
                        to="delegations.workdir",
                    ),
                ),
            ],
            options={
                "indexes": [
                    models.Index(fields=["workdir", "since"], name="workdir_file_since"),
                    models.Index(fields=["workdir", "until"], name="workdir_file_until"),
                    django.contrib.postgres.indexes.GinIndex(fields=["chunks"], name="workdir_file_chunks"),
                ],
                "constraints": [
                    models.UniqueConstraint(
                        condition=models.Q(("until", None)), fields=("key",), name="one_file_a_path"
                    )
                ],
            },
        ),
    ]
