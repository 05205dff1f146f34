-- Renews the leases of the given turns, and returns for each that is still open what could make it stop.
-- It never waits for a lock: one held row must not cost every other turn its lease.
WITH renewed AS (
    UPDATE delegations_turn SET lease_until = statement_timestamp() + %(lease)s, lapsed_at = NULL
    WHERE id = ANY(ARRAY(
        SELECT id FROM delegations_turn
        WHERE id = ANY(%(ids)s::bigint[]) AND ended_at IS NULL AND lease_until < statement_timestamp() + %(lease)s * 0.8
        FOR NO KEY UPDATE SKIP LOCKED
    ))
    RETURNING id, delegation_id, lease_until
), heard AS (
    UPDATE delegations_delegation SET last_heartbeat = statement_timestamp()
    WHERE id = ANY(ARRAY(
        SELECT id FROM delegations_delegation
        WHERE id IN (SELECT delegation_id FROM renewed) AND status IN ('dispatched', 'in_progress')
        FOR NO KEY UPDATE SKIP LOCKED
    ))
)
SELECT t.id, t.stop_reason, t.stop_detail, d.status, d.error, w.status AS workspace_status,
    coalesce(renewed.lease_until, t.lease_until) - statement_timestamp() AS remaining
FROM delegations_turn t
LEFT JOIN renewed ON renewed.id = t.id
JOIN delegations_delegation d ON d.id = t.delegation_id
JOIN workspaces_workspace w ON w.id = t.workspace_id
WHERE t.id = ANY(%(ids)s::bigint[]) AND t.ended_at IS NULL
