from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("delegations", "0002_count_ended_turns")]

    operations = [
        migrations.AddField("turn", "cache_read_tokens", models.PositiveBigIntegerField(db_default=0)),
        migrations.AddField("turn", "cache_write_tokens", models.PositiveBigIntegerField(db_default=0)),
        migrations.AddField(
            "turn",
            "unpriced_model",
            models.TextField(db_default="", help_text="A model with no price, whose steps `cost` leaves out."),
        ),
    ]
