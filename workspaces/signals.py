"""How this app tells the layers above it. Each signal is sent inside the transaction that made the change."""

from django.dispatch import Signal

status_changed = Signal()  # workspace_ids, status, reason
restarted = Signal()  # workspace_id
heartbeat_received = Signal()  # workspace, active_tasks
