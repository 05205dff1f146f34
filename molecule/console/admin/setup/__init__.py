"""The pages on which an operator sets up workspaces, secrets, tokens and budgets."""
