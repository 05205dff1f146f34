from pathlib import Path

from django.db import migrations

EARLIER = Path(__file__).with_name("0008_queue_views.sql").read_text()
DROP = "DROP VIEW delegations_ready, delegations_active_workspace, delegations_queue"


class Migration(migrations.Migration):
    dependencies = [("delegations", "0009_workdirs"), ("workspaces", "0004_queue_and_one_turn")]

    operations = [migrations.RunSQL(Path(__file__).with_suffix(".sql").read_text(), f"{DROP};\n{EARLIER}")]
