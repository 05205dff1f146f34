"""The platform's tools. One definition serves runners, the standalone runtime and MCP clients."""

from delegations.tools import memory, people, team  # noqa: F401  # importing a module registers its tools
from delegations.tools.offering import call, offer
from delegations.tools.registry import Caller

__all__ = ["Caller", "call", "offer"]
