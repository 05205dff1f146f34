"""Holds the adapters of command-line agents. Each program runs its own loop, behind a gateway of ours."""
