-- Appends an entry to the transcript, moves the checkpoint's head, and counts what the step cost.
-- It returns no row, and changes nothing, if the turn has lost its row or the entry is there already.
WITH saved AS (
    UPDATE delegations_delegation SET checkpoint = %(head)s::jsonb, last_heartbeat = statement_timestamp(),
        input_tokens = input_tokens + %(input_tokens)s, output_tokens = output_tokens + %(output_tokens)s,
        thinking_tokens = thinking_tokens + %(thinking_tokens)s
    WHERE id = %(id)s AND turns = %(turn)s AND status = 'in_progress'
        AND coalesce((checkpoint ->> 'entries')::int, 0) = %(position)s
    RETURNING id, source_id, target_id, status
), entry AS (
    INSERT INTO delegations_entry (delegation_id, position, turn, kind, data)
    SELECT id, %(position)s, %(turn)s, %(kind)s, %(data)s FROM saved
), spent AS (
    UPDATE delegations_turn t
    SET input_tokens = input_tokens + %(input_tokens)s, output_tokens = output_tokens + %(output_tokens)s,
        cache_read_tokens = cache_read_tokens + %(cache_read_tokens)s,
        cache_write_tokens = cache_write_tokens + %(cache_write_tokens)s,
        cost = cost + coalesce(step.price, 0),
        unpriced_model = CASE WHEN step.price IS NULL THEN %(model)s ELSE unpriced_model END
    FROM saved, (
        SELECT coalesce((
            SELECT (input_per_million * %(input_tokens)s + output_per_million * %(output_tokens)s) / 1000000
            FROM delegations_price WHERE model = %(model)s
        ), %(list_price)s::numeric) AS price
    ) step
    WHERE t.delegation_id = %(id)s AND t.number = %(turn)s AND %(spent)s
), event AS (
    INSERT INTO workspaces_event (name, workspace_id, delegation_id, payload)
    SELECT 'DELEGATION_STEP', target_id, id, %(payload)s::jsonb
        || jsonb_build_object('delegation_id', id, 'source_id', source_id, 'target_id', target_id, 'status', status)
    FROM saved WHERE %(shown)s
)
SELECT w.secrets_revision FROM saved JOIN workspaces_workspace w ON w.id = saved.target_id
