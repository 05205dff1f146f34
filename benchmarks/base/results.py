"""Timings, and the JSON in which they are reported."""

import json
import os
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any


def timed(action: Callable[[], object], times: int) -> list[float]:
    """The milliseconds of each call."""
    timings = []
    for _ in range(times):
        began = time.perf_counter()
        action()
        timings.append((time.perf_counter() - began) * 1000)
    return timings


def spread(values: Sequence[float]) -> dict[str, float]:
    figures = {"min": min(values), "median": statistics.median(values), "max": max(values)}
    return {name: round(value, 2) for name, value in figures.items()}


def report(name: str, figures: dict[str, Any], *, met: bool) -> None:
    """Print one JSON object. `met` says whether the figures meet the benchmark's target."""
    machine = {
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "cores": os.cpu_count(),
        "load": round(os.getloadavg()[0], 1),
    }
    print(json.dumps({"benchmark": name, "met": met, **figures, "machine": machine}, indent=2))
