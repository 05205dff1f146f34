from django.db import migrations

# These turns counted a model with no price as free. Apart from the new columns, so that their lock is not held meanwhile.
MARK = """
UPDATE delegations_turn t SET unpriced_model = coalesce(nullif(w.spec ->> 'model', ''), 'unnamed')
FROM workspaces_workspace w
WHERE w.id = t.workspace_id AND t.cost = 0 AND t.input_tokens + t.output_tokens > 0 AND NOT EXISTS (
    SELECT FROM delegations_price WHERE model = w.spec ->> 'model' AND input_per_million + output_per_million = 0
)
"""


class Migration(migrations.Migration):
    dependencies = [("delegations", "0003_turn_cache_and_price")]

    operations = [migrations.RunSQL(MARK, migrations.RunSQL.noop)]
