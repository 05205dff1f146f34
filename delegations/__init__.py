"""The one ledger of work, and all that is built on it. Each layer imports only those below it.

doors       how work comes in: REST, A2A, MCP
executors   who runs turns; `executors.worker.loop` claims, runs and ends them
tools       the platform's tools
features    teams, approvals, budgets, files, webhooks, retries
ledger      statuses, leases, waits, wake-ups
models      the tables
"""
