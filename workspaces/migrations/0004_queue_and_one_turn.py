from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("workspaces", "0003_secrets_revision"),
    ]

    operations = [
        migrations.AddField(
            model_name="workspace",
            name="one_turn",
            field=models.BooleanField(
                db_default=False, editable=False, help_text="All its work shares one workdir, so it uses one slot."
            ),
        ),
        migrations.AddField(
            model_name="workspace",
            name="queue",
            field=models.CharField(
                db_default="",
                editable=False,
                help_text="Where its turns wait, if not in its runtime's queue.",
                max_length=100,
            ),
        ),
    ]
