"""What is built on the ledger: teams, approvals, budgets, files, webhooks, retries, and A2A's view of it."""
