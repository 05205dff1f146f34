from django.contrib.postgres.operations import AddIndexConcurrently, RemoveIndexConcurrently
from django.db import migrations, models


def add_index(name: str, fields: list[str], condition: models.Q) -> list[migrations.operations.base.Operation]:
    """A build that was cut short leaves an invalid index behind."""
    leftover = migrations.RunSQL(f"DROP INDEX CONCURRENTLY IF EXISTS {name}", migrations.RunSQL.noop)
    return [leftover, AddIndexConcurrently("delegation", models.Index(fields=fields, condition=condition, name=name))]


class Migration(migrations.Migration):
    atomic = False  # so that work goes on while the indexes are built

    dependencies = [("delegations", "0006_index_conversations")]

    operations = [
        *add_index("delegation_queued", ["target", "-rank", "queued_at"], models.Q(status="queued")),
        *add_index("delegation_open", ["status", "created_at"], models.Q(outcome="")),
        *add_index(
            "delegation_final", ["status", "created_at"], models.Q(status__in=("completed", "failed", "cancelled"))
        ),
        RemoveIndexConcurrently("delegation", "delegation_queue"),
        RemoveIndexConcurrently("delegation", "delegation_by_status"),
    ]
