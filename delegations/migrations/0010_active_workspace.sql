-- The workspaces that are neither paused, removed, offline nor backing off.
-- `runtime` is the one whose workers run its turns, and `max_concurrent_tasks` the number of slots that it may use.
CREATE OR REPLACE VIEW delegations_active_workspace AS
SELECT w.id, coalesce(nullif(w.queue, ''), w.runtime)::varchar(100) AS runtime,
    w.revision, w.status, w.budget_limit, w.ceiling_seconds,
    CASE WHEN w.one_turn THEN 1::smallint ELSE w.max_concurrent_tasks END AS max_concurrent_tasks,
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
