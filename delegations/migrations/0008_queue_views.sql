-- The rules for what may start a turn. Claims, wake-ups and the session ceiling all read them from here.
-- Like any migration, this file is never edited once it is released: a later one replaces the view.

-- The queued rows that could start now. The best of a workspace is the first by `rank DESC, queued_at`.
CREATE VIEW delegations_ready AS
SELECT d.id, d.target_id, d.status, d.turns, d.checkpoint, d.rank, d.queued_at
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

-- The workspaces that are neither paused, removed, offline nor backing off.
CREATE VIEW delegations_active_workspace AS
SELECT w.id, w.runtime, w.revision, w.status, w.budget_limit, w.ceiling_seconds, w.max_concurrent_tasks,
    ARRAY(SELECT t.slot FROM delegations_turn t WHERE t.workspace_id = w.id AND t.ended_at IS NULL) AS busy_slots,
    -- The workers on which a hold keeps it from starting a turn; '' stands for all of them. A hold lets one turn
    -- through when it is to be probed. Two rivals for that would take the same slot, so one loses.
    ARRAY(
        SELECT h.worker::text FROM delegations_hold h
        WHERE h.workspace_id = w.id AND h.revision = w.revision AND NOT h.partial AND (h.probe_since IS NULL OR EXISTS (
            SELECT FROM delegations_turn t
            WHERE t.workspace_id = w.id AND t.started_at >= h.probe_since AND h.worker IN ('', t.worker)
        ))
    ) AS held_on
FROM workspaces_workspace w
WHERE w.status IN ('online', 'degraded', 'failed')
    AND (w.backoff_until IS NULL OR w.backoff_until <= statement_timestamp());

-- The workspaces that have queued rows. It hops through the queue's index from one workspace to the next, so the length
-- of a backlog does not matter.
CREATE RECURSIVE VIEW delegations_queue (workspace_id) AS
(SELECT target_id FROM delegations_delegation WHERE status = 'queued' ORDER BY target_id LIMIT 1)
UNION ALL
SELECT (
    SELECT target_id FROM delegations_delegation WHERE status = 'queued' AND target_id > queue.workspace_id
    ORDER BY target_id LIMIT 1
) FROM delegations_queue queue WHERE queue.workspace_id IS NOT NULL;
