"""The platform's tools. One definition serves runners, the standalone runtime and MCP clients.

A tool acts only as its `Caller`: it reaches what that workspace's token could, and in a turn it writes under the turn's
lease. `offering` decides who has which tool.
"""

from delegations.tools import memory, people, team  # noqa: F401  # importing a module registers its tools
from delegations.tools.offering import call, offer
from delegations.tools.registry import Caller

__all__ = ["Caller", "call", "offer"]
