"""Imports workspaces from files: `planning` reads them, with no Django, and `applying` carries the plan out."""
