"""Health, metrics, logs, traces, and what needs a person. They read the ledger, so they cost a turn nothing."""
