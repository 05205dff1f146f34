"""From a due time to a delegation, and from its end back to the history."""
