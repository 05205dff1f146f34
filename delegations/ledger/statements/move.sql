-- Moves each row that has an expected status, and the given turn if one is given. It ends that turn, and adds an event.
WITH move AS (
    SELECT * FROM jsonb_to_recordset(%(moves)s::jsonb) AS move (
        id uuid, expected text[], turn int, status text, outcome text, result text, error text, final bool,
        incident_id uuid, ended text, detail text, event text, reason text, payload jsonb
    )
), moved AS (
    UPDATE delegations_delegation d SET status = move.status, outcome = move.outcome, result = move.result,
        error = move.error, incident_id = move.incident_id, cancelling = move.status = 'cancelled',
        finished_at = CASE WHEN move.final THEN statement_timestamp() END,
        checkpoint = CASE WHEN NOT move.final THEN d.checkpoint END
    FROM move
    -- The second condition is a hint. The planner expects 100 rows of any set of records, and without it reads the
    -- whole of a ledger of some thousand rows for each move.
    WHERE d.id = move.id AND d.id = ANY(ARRAY(SELECT id FROM move))
        AND d.status = ANY(move.expected) AND d.turns = coalesce(move.turn, d.turns)
    RETURNING d.id, d.target_id, d.source_id, d.parent_id, d.root_id, d.origin, d.options, d.status, d.outcome, d.error,
        d.turns, d.external, d.excused_until, d.incident_id,
        move.turn, move.ended, move.detail, move.event, move.reason, move.payload
), ended AS (
    UPDATE delegations_turn t SET ended_at = statement_timestamp(), reason = moved.ended, detail = moved.detail
    FROM moved WHERE t.delegation_id = moved.id AND t.number = moved.turns AND t.ended_at IS NULL
        AND moved.status NOT IN ('dispatched', 'in_progress') AND (moved.turn IS NOT NULL OR t.lease_until IS NULL)
), event AS (
    INSERT INTO workspaces_event (name, workspace_id, delegation_id, reason, payload)
    SELECT event, target_id, id, reason, payload
        || jsonb_build_object('delegation_id', id, 'source_id', source_id, 'target_id', target_id, 'status', status)
    FROM moved
)
-- These are what receivers of the signal `moved` look at. Any other field costs them a query.
SELECT id, target_id, source_id, parent_id, root_id, origin, options, status, outcome, error, turns, external,
    excused_until, incident_id, reason
FROM moved
