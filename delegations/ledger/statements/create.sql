-- Inserts a queued delegation, with its event. It returns no row if the id, the key or the retried row is taken.
WITH created AS (
    INSERT INTO delegations_delegation (
        id, target_id, source_id, origin, parent_id, root_id, depth, retry_of_id, task, context_id, idempotency_key,
        options, priority, rank, status, time_allowed, deadline
    ) VALUES (
        %(id)s, %(target_id)s, %(source_id)s, %(origin)s, %(parent_id)s, %(root_id)s, %(depth)s, %(retry_of_id)s,
        %(task)s, %(context_id)s, %(idempotency_key)s, %(options)s::jsonb, %(priority)s, %(priority)s, 'queued',
        %(time_allowed)s, least(statement_timestamp() + %(time_allowed)s, %(latest_deadline)s::timestamptz)
    )
    ON CONFLICT DO NOTHING
    RETURNING *
), event AS (
    INSERT INTO workspaces_event (name, workspace_id, delegation_id, reason, payload)
    SELECT 'DELEGATION_SENT', target_id, id, %(reason)s, %(payload)s::jsonb
        || jsonb_build_object('delegation_id', id, 'source_id', source_id, 'target_id', target_id, 'status', status)
    FROM created
)
-- Never `*` here: a prepared statement whose columns change fails, so a migration would break running processes.
SELECT id, target_id, source_id, origin, parent_id, root_id, depth, retry_of_id, task, context_id, idempotency_key,
    options, priority, time_allowed, deadline, excused_until, status, outcome, result, error, incident_id, cancelling,
    rank, queued_at, not_before, turns, external, version, fruitless_turns, checkpoint, input_tokens, output_tokens,
    thinking_tokens, last_heartbeat, created_at, started_at, finished_at
FROM created
