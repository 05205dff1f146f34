"""Workspaces as files. `planning` reads them and needs no Django; `applying` makes the platform match the plan."""
