"""Keeps the planner's statistics in step with small tables that grow quickly.

A prepared statement keeps its plan until its tables are analyzed, and the right plan for a small table reads all of
it. Autovacuum comes round only once a minute, in which a burst can make that table a hundred times larger.
"""

from django.db import connection

# From 1,000 pages on, the statements of the hot path use their indexes whatever comes later.
_OUTGROWN = """
SELECT oid::regclass::text FROM pg_class
WHERE relkind = 'r' AND relname = ANY(%s) AND pg_table_is_visible(oid) AND pg_has_role(relowner, 'USAGE')
    AND relpages < 1000 AND pg_relation_size(oid) / current_setting('block_size')::int > 2 * relpages + 8
"""


def analyze_grown_tables() -> None:
    """Analyze each small table that has doubled since it was last analyzed."""
    with connection.cursor() as cursor:
        cursor.execute(_OUTGROWN, [list(connection.introspection.django_table_names())])
        for (table,) in cursor.fetchall():
            cursor.execute(f"ANALYZE (SKIP_LOCKED) {table}")
