"""`molecule-runtime`: one agent as a process of its own, outside the fleet.

It does what a worker does, with the same runners and supervisor, and reaches the ledger over HTTP.
"""

from molecule_runtime.standalone.command import main

__all__ = ["main"]
