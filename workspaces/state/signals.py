"""How this app tells the layers above it. Each signal is sent inside the transaction that made the change."""

from django.dispatch import Signal

status_changed = Signal()  # workspace_ids, status, reason
reconfigured = Signal()  # workspace_id, reason; it has a new revision, or preflight has come to pass
version_changed = Signal()  # workspace; it has a new revision too
restarted = Signal()  # workspace_id
notified = Signal()  # workspace, text, delegation_id; by the route `notify`, which is how a client answers a person
heartbeat_received = Signal()  # workspace, active_tasks
