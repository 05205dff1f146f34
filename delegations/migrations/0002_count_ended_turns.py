from django.db import migrations

# A turn can end in several statements, but it ends only once.
COUNT = """
CREATE FUNCTION delegations_count_turn() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO workspaces_spending AS s (workspace_id, day, source_id, slot, seconds, tokens, cost)
    SELECT NEW.workspace_id, (NEW.ended_at AT TIME ZONE 'UTC')::date, d.source_id, NEW.slot,
        extract(epoch FROM NEW.ended_at - NEW.started_at), NEW.input_tokens + NEW.output_tokens, NEW.cost
    FROM delegations_delegation d WHERE d.id = NEW.delegation_id
    ON CONFLICT (workspace_id, day, source_id, slot) DO UPDATE
    SET seconds = s.seconds + excluded.seconds, tokens = s.tokens + excluded.tokens, cost = s.cost + excluded.cost;
    RETURN NULL;
END $$;

CREATE TRIGGER count_spending AFTER UPDATE OF ended_at ON delegations_turn FOR EACH ROW
WHEN (OLD.ended_at IS NULL AND NEW.ended_at IS NOT NULL) EXECUTE FUNCTION delegations_count_turn();
"""


class Migration(migrations.Migration):
    dependencies = [("delegations", "0001_initial")]

    operations = [migrations.RunSQL(COUNT, "DROP FUNCTION delegations_count_turn CASCADE")]
