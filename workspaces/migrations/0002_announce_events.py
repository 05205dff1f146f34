from django.db import migrations

# A notification only wakes followers, who then read the table. Postgres folds equal ones of one transaction into one.
# A row trigger is the cheaper kind here: most statements write one event, and it needs no transition table.
ANNOUNCE = """
CREATE FUNCTION workspaces_announce_event() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('molecule_events', concat_ws(' ', NEW.name, NEW.workspace_id, NEW.delegation_id));
    RETURN NULL;
END $$;

CREATE TRIGGER announce AFTER INSERT ON workspaces_event FOR EACH ROW EXECUTE FUNCTION workspaces_announce_event();
"""


class Migration(migrations.Migration):
    dependencies = [("workspaces", "0001_initial")]

    operations = [migrations.RunSQL(ANNOUNCE, "DROP FUNCTION workspaces_announce_event CASCADE")]
