from pathlib import Path

from django.db import migrations

EARLIER = [Path(__file__).with_name(name).read_text() for name in ("0008_queue_views.sql", "0010_active_workspace.sql")]
DROP = "DROP VIEW delegations_ready, delegations_active_workspace, delegations_queue"


class Migration(migrations.Migration):
    dependencies = [("delegations", "0011_delegation_version"), ("workspaces", "0005_versions")]

    operations = [migrations.RunSQL(Path(__file__).with_suffix(".sql").read_text(), [DROP, *EARLIER])]
