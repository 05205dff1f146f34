"""Ranked full-text search, at a cost that does not grow with the number of matches.

Postgres would rank every row that has a common word. This ranks a bounded pool: the foremost memories of each
namespace (the pinned, then the newest), and those with each word, or with all the words, where few of the foremost
have that. A word weighs more the fewer memories of the pool have it.
"""

from django.db import connection

from workspaces.infrastructure import sql
from workspaces.memory.stores.base import Query, Ranking

POOL = {"foremost": 200, "each": 200, "common": 20, "terms": 24}

_RANK = r"""
WITH terms AS MATERIALIZED (
    SELECT ('''' || replace(replace(lexeme, '\', '\\'), '''', '''''') || '''')::tsquery AS term
    FROM unnest(to_tsvector('english', %(text)s)) ORDER BY length(lexeme) DESC LIMIT %(terms)s
), foremost AS MATERIALIZED (
    SELECT m.* FROM unnest(%(namespaces)s::text[]) AS wanted, LATERAL (
        SELECT id, words, pin, created_at FROM workspaces_memory
        WHERE namespace = wanted AND (expires_at IS NULL OR expires_at > statement_timestamp())
            AND (%(kinds)s::text[] = '{}' OR kind = ANY(%(kinds)s)) AND (%(label)s = '' OR label = %(label)s)
        ORDER BY pin DESC, created_at DESC LIMIT %(foremost)s
    ) m
), lookups AS MATERIALIZED (
    SELECT term FROM (
        SELECT term FROM terms UNION ALL SELECT string_agg(term::text, ' & ')::tsquery FROM terms HAVING count(*) > 1
    ) wanted WHERE (SELECT count(*) FROM foremost WHERE words @@ term) < %(common)s
), pool AS MATERIALIZED (
    SELECT DISTINCT ON (id) * FROM (
        SELECT * FROM foremost WHERE words @@ (SELECT string_agg(term::text, ' | ')::tsquery FROM terms)
        UNION ALL
        SELECT m.* FROM lookups, LATERAL (
            SELECT id, words, pin, created_at FROM workspaces_memory
            WHERE words @@ term AND namespace = ANY(%(namespaces)s)
                AND (expires_at IS NULL OR expires_at > statement_timestamp())
                AND (%(kinds)s::text[] = '{}' OR kind = ANY(%(kinds)s)) AND (%(label)s = '' OR label = %(label)s)
            LIMIT %(each)s
        ) m
    ) found
), hits AS (
    SELECT id, pin, created_at, ts_rank(words, term, 1) AS density, count(*) OVER (PARTITION BY term) AS frequency
    FROM terms JOIN pool ON words @@ term
)
SELECT id, pin FROM hits GROUP BY id, pin, created_at
ORDER BY sum(ln(1 + (SELECT count(*) FROM pool)::float / frequency) * (1 + density)) * (1 + pin::int / 2.0) DESC,
    created_at DESC
LIMIT %(limit)s
"""

_CONTAINING = """
SELECT id, pin FROM unnest(%(namespaces)s::text[]) AS wanted, LATERAL (
    SELECT id, content, pin, created_at FROM workspaces_memory
    WHERE namespace = wanted AND (expires_at IS NULL OR expires_at > statement_timestamp())
        AND (%(kinds)s::text[] = '{}' OR kind = ANY(%(kinds)s)) AND (%(label)s = '' OR label = %(label)s)
    ORDER BY pin DESC, created_at DESC LIMIT %(foremost)s
) m WHERE strpos(lower(content), lower(%(text)s)) > 0 ORDER BY pin DESC, created_at DESC LIMIT %(limit)s
"""


def rank(query: Query, limit: int) -> Ranking:
    """Rank by words. Where they find nothing (stop words, part of a word, Chinese), look for the text as it is."""
    with connection.cursor() as cursor:  # not prepared: the best plan depends on the size of the namespaces
        for statement in (_RANK, _CONTAINING):
            cursor.execute(statement, {**vars(query), **POOL, "limit": limit})
            if rows := cursor.fetchall():
                return list(rows)
    return []


def pinned_then_newest(query: Query) -> Ranking:
    return sql.execute(_CONTAINING, {**vars(query), "foremost": query.limit})
