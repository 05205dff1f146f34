"""What waits for a person: approvals, and questions to whoever asked for the work. Each has an expiry."""

from delegations.features.approvals.deciding import current_id, decide, request

__all__ = ["current_id", "decide", "request"]
