-- Opens a turn on the best ready row of each of the given workspaces that has a free slot.
-- The views that it reads are defined in delegations/migrations/0008_queue_views.sql.
WITH w AS MATERIALIZED (
    SELECT id, revision, status, budget_limit, max_concurrent_tasks, busy_slots, runtime,
        runtime = 'external' AS external
    FROM delegations_active_workspace
    -- The subquery is a hint. Shown that the array has one id, Postgres would rather plan anew for each claim than keep
    -- a plan for ten, and planning takes three times as long as the claim.
    WHERE id = ANY(ARRAY(SELECT unnest(%(workspaces)s::uuid[]))) AND NOT held_on && ARRAY['', %(worker)s::text]
), best AS (
    -- Rivals wait for the best row and do not skip it, or the second-best could win the only slot.
    SELECT ready.*, w.busy_slots FROM w, LATERAL (
        SELECT id, target_id, status, turns, checkpoint FROM delegations_ready
        WHERE target_id = w.id AND coalesce(past_route, w.runtime) <> ALL(%(unserved)s::text[])
        ORDER BY rank DESC, queued_at LIMIT 1 FOR NO KEY UPDATE
    ) ready
    WHERE cardinality(w.busy_slots) < w.max_concurrent_tasks
), turn AS (
    -- The unique index on (workspace, slot) holds the limit: a rival for the same slot inserts nothing.
    INSERT INTO delegations_turn (delegation_id, number, workspace_id, slot, worker, lease_until, steps_before)
    SELECT id, turns + 1, target_id,
        (SELECT min(slot) FROM generate_series(0, cardinality(busy_slots)) slot WHERE slot <> ALL(busy_slots)),
        %(worker)s, statement_timestamp() + %(lease)s, coalesce((checkpoint ->> 'steps')::int, 0)
    FROM best
    ON CONFLICT DO NOTHING
    RETURNING id, delegation_id
), started AS (
    UPDATE delegations_delegation d SET status = CASE WHEN w.external THEN 'dispatched' ELSE 'in_progress' END,
        external = w.external, turns = d.turns + 1, rank = d.priority, not_before = NULL,
        started_at = coalesce(d.started_at, statement_timestamp()), last_heartbeat = statement_timestamp(),
        version = coalesce(d.version, (SELECT live_version FROM workspaces_workspace WHERE id = w.id AND NOT w.external))
    FROM turn JOIN best ON best.id = turn.delegation_id JOIN w ON w.id = best.target_id
    WHERE d.id = best.id AND d.status = best.status
    RETURNING turn.id AS turn_id, d.id, d.target_id, d.source_id, d.parent_id, d.root_id, d.origin, d.options, d.status,
        d.outcome, d.error, d.turns, d.external, d.excused_until, d.incident_id, d.task, d.context_id, d.checkpoint,
        d.fruitless_turns, d.deadline, d.started_at, d.last_heartbeat, d.version
), event AS (
    INSERT INTO workspaces_event (name, workspace_id, delegation_id, reason, payload)
    SELECT 'DELEGATION_STATUS', target_id, id, 'turn ' || turns || ' started on ' || %(worker)s,
        jsonb_build_object('delegation_id', id, 'source_id', source_id, 'target_id', target_id, 'status', status)
    FROM started
)
-- A workspace whose slot went to a rival comes back with no `id`, and is tried again.
SELECT started.*, w.id AS workspace_id, w.revision, w.status AS workspace_status, (
    w.budget_limit IS NOT NULL OR started.options ? 'budget'
    OR EXISTS (SELECT FROM delegations_budget b WHERE b.workspace_id = w.id OR b.caller_id = started.source_id)
    OR (
        SELECT root.options ? 'budget' OR EXISTS (
            SELECT FROM delegations_budget b
            WHERE b.period = 'tree' AND (b.workspace_id = root.target_id OR b.caller_id = root.source_id)
        ) FROM delegations_delegation root WHERE root.id = started.root_id
    ) IS TRUE
) AS budgeted  -- whether any budget could apply; the steps of other work never ask
FROM best JOIN w ON w.id = best.target_id LEFT JOIN started ON started.id = best.id
