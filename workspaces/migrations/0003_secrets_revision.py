from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("workspaces", "0002_announce_events"),
    ]

    operations = [
        migrations.AddField(
            model_name="workspace",
            name="secrets_revision",
            field=models.PositiveIntegerField(
                db_default=0,
                editable=False,
                help_text="Turns of an older revision end at their next step, to be resumed.",
            ),
        ),
    ]
