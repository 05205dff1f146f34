import django.contrib.postgres.fields
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("delegations", "0012_ready_route"),
    ]

    operations = [
        migrations.AddField(
            model_name="worker",
            name="isolation",
            field=models.CharField(db_default="", help_text="The best that its machine gives in full.", max_length=20),
        ),
        migrations.AddField(
            model_name="worker",
            name="isolation_gaps",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.TextField(), db_default=[], help_text="What its agents are not kept from.", size=None
            ),
        ),
    ]
