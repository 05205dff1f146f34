from pathlib import Path

from django.db import migrations


class Migration(migrations.Migration):
    dependencies = [("delegations", "0007_index_statuses"), ("workspaces", "0003_secrets_revision")]

    operations = [
        migrations.RunSQL(
            Path(__file__).with_suffix(".sql").read_text(),
            "DROP VIEW delegations_ready, delegations_active_workspace, delegations_queue",
        )
    ]
