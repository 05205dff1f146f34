-- The queued rows that could start now. The best of a workspace is the first by `rank DESC, queued_at`.
-- `past_route` is the runtime whose workers run a row that began on a version which is no longer live, and else null.
CREATE OR REPLACE VIEW delegations_ready AS
SELECT d.id, d.target_id, d.status, d.turns, d.checkpoint, d.rank, d.queued_at,
    CASE WHEN d.version IS NOT NULL THEN (
        SELECT p.route FROM workspaces_pastspec p WHERE p.workspace_id = d.target_id AND p.version = d.version
    ) END AS past_route
FROM delegations_delegation d
WHERE d.status = 'queued' AND d.deadline > statement_timestamp()
    AND (d.not_before IS NULL OR d.not_before <= statement_timestamp())
    -- Its last turn is not still stopping.
    AND (d.turns = 0 OR NOT EXISTS (
        SELECT FROM delegations_turn t WHERE t.delegation_id = d.id AND t.number = d.turns AND t.ended_at IS NULL
    ))
    -- No open message of its conversation comes before it. One that has started always does.
    AND (d.turns > 0 OR d.context_id = '' OR NOT EXISTS (
        SELECT FROM (
            SELECT id, target_id, source_id, root_id, depth, turns, queued_at, finished_at FROM delegations_delegation
            WHERE context_id = d.context_id AND context_id <> ''
            UNION ALL
            -- A conversation's first message may have no context_id, and then its id stands for one.
            SELECT id, target_id, source_id, root_id, depth, turns, queued_at, finished_at FROM delegations_delegation
            WHERE context_id = ''
                AND id = CASE WHEN d.context_id ~ '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$' THEN d.context_id::uuid END
        ) other
        WHERE other.target_id = d.target_id AND other.source_id IS NOT DISTINCT FROM d.source_id
            AND other.finished_at IS NULL AND (other.turns > 0 OR (other.queued_at, other.id) < (d.queued_at, d.id))
            -- An ancestor may be waiting for it.
            AND (other.depth < d.depth AND coalesce(other.root_id, other.id) = d.root_id) IS NOT TRUE
    ));
