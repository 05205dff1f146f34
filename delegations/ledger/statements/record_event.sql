-- Adds an event of a turn, unless the turn has lost its row.
INSERT INTO workspaces_event (name, workspace_id, delegation_id, reason, payload)
SELECT %(name)s, target_id, id, %(reason)s, %(payload)s::jsonb
    || jsonb_build_object('delegation_id', id, 'source_id', source_id, 'target_id', target_id, 'status', status)
FROM delegations_delegation WHERE id = %(id)s AND turns = %(turn)s AND status = 'in_progress' FOR SHARE
