from django.contrib.postgres.operations import AddIndexConcurrently, RemoveIndexConcurrently
from django.db import migrations, models


def add_index(index: models.Index) -> list[migrations.operations.base.Operation]:
    """A build that was cut short leaves an invalid index behind."""
    leftover = migrations.RunSQL(f"DROP INDEX CONCURRENTLY IF EXISTS {index.name}", migrations.RunSQL.noop)
    return [leftover, AddIndexConcurrently("delegation", index)]


class Migration(migrations.Migration):
    atomic = False  # so that work goes on while the indexes are built

    dependencies = [("delegations", "0005_incidents")]

    operations = [
        *add_index(
            models.Index(
                fields=["context_id", "target", "finished_at"],
                condition=~models.Q(context_id=""),
                name="delegation_of_conversation",
            )
        ),
        *add_index(
            models.Index(fields=["target"], condition=models.Q(incident_id__isnull=False), name="delegation_held")
        ),
        RemoveIndexConcurrently("delegation", "delegation_of_context"),
    ]
