"""Workspaces: their tree, status, configuration, secrets, tokens, events and memory, and the base of the API."""
