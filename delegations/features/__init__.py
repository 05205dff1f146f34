"""What is built on the ledger: teams, approvals, budgets, files, webhooks and retries."""
