"""Runs one turn of an agent against optional ports. With none, a run is bounded and in memory."""

from molecule_runtime.kernel.ending import Ending, Failure, Mendable, Reason, Stop
from molecule_runtime.kernel.execution.run import Run
from molecule_runtime.kernel.execution.turn import Turn
from molecule_runtime.kernel.ports import Ports
from molecule_runtime.kernel.request import Focus, Request

__all__ = ["Ending", "Failure", "Focus", "Mendable", "Ports", "Reason", "Request", "Run", "Stop", "Turn"]
