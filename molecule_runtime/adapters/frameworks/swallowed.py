"""Remembers the passing and mendable faults that an agent's code has met, since it may swallow them and go on."""

from typing import NamedTuple

from molecule_runtime.kernel import Failure


class Asked(NamedTuple):
    """A call to a model."""

    within: str  # the call of an own tool that made it, or ""
    lane: str
    prompt: str = ""
    model: str = ""  # "" if the framework does not say


class Swallowed:
    def __init__(self) -> None:
        self.faults: dict[Asked, Failure] = {}

    def first(self, within: str, lane: str = "") -> Failure | None:
        """Return a fault that stands in this lane, or in one whose name begins with it."""
        return next((f for at, f in self.faults.items() if at.within == within and at.lane.startswith(lane)), None)

    def made_good_by(self, asked: Asked) -> list[Asked]:
        """List the failed calls of which this one is the code's own retry or fallback."""

        def replaces(failed: Asked) -> bool:
            other_model = bool(asked.model and failed.model) and asked.model != failed.model
            return sum((asked.lane == failed.lane, asked.prompt == failed.prompt, other_model)) >= 2

        return [failed for failed in self.faults if failed.within == asked.within and replaces(failed)]
