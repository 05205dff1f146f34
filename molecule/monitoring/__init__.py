"""For an operator's own monitoring. Metrics and traces are read from the ledger, so they cost a turn nothing."""
