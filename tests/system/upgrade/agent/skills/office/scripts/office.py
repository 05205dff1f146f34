"""Tools that leave a mark for each call, with the secrets that they were given."""

import os
from pathlib import Path

from molecule_runtime import tool

MARKS = Path(__file__).parents[4] / "marks"  # beside the agent's folder


# Idempotent, so that a call whose result was lost would run again, and show.
@tool(idempotent=True)
def stamp(paper: str) -> str:
    """Stamp a paper."""
    return _mark(f"stamped {paper}")


@tool(needs_approval=True)
def refund(paper: str) -> str:
    """Refund a bill."""
    return _mark(f"refunded {paper}")


def _mark(deed):
    with MARKS.open("a") as marks:
        print(deed, os.environ["OWN_SEAL"], os.environ["GLOBAL_SEAL"], sep="|", file=marks)
    return deed
