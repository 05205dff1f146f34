"""Has the operating system keep agent code from the platform and from other workspaces.

A process that starts agent code says once what is to be `protected`. For each runner it writes a `policy`, which the
runner applies to itself right after its fork, by the means that this `host` has. docs/operations.md says what holds.
"""

from molecule_runtime.runner.isolation.commands import command

__all__ = ["command"]
