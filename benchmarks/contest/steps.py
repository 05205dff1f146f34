"""Long runs of ours and of DBOS's, in turn. One lasts a second, and a shared machine's speed can halve in a minute."""

import statistics
from collections.abc import Sequence
from itertools import pairwise

from benchmarks.base import STACK
from benchmarks.base.running import UNFINISHED, platform
from benchmarks.contest import peers
from benchmarks.course import STEPS, Observer
from delegations import ledger
from workspaces.models import Workspace
from workspaces.setup import lifecycle

PAIRS = 9


def run() -> dict[str, dict[str, float]]:
    config = {"adapter_module": "benchmarks.contest.stepper", "max_steps": 10 * STEPS}
    with platform(), peers.started("dbos_steps_peer") as theirs:
        observer = Observer(STACK.postgres.url, UNFINISHED)
        workspace = lifecycle.create(name="stepper", runtime="echo", runtime_config=config)
        _warm_up, *pairs = [(_ours(workspace, observer), theirs()) for _ in range(1 + PAIRS)]
    ours, dbos = zip(*pairs, strict=True)
    return {"Molecule": _medians(ours), "DBOS": _medians(dbos)}


def _medians(runs: Sequence[dict[str, float]]) -> dict[str, float]:
    return {figure: statistics.median(figures[figure] for figures in runs) for figure in runs[0]}


def _ours(workspace: Workspace, observer: Observer) -> dict[str, float]:
    size = observer.megabytes("^public")
    row, _ = ledger.submit(workspace.id, "Store steps.")
    observer.wait(every=0.05)
    row.refresh_from_db()
    times = list(row.entries.order_by("position").values_list("created_at", flat=True))
    assert row.started_at
    assert row.finished_at
    assert len(times) == STEPS, row.error
    gaps = [(later - earlier).total_seconds() * 1000 for earlier, later in pairwise(times)]
    return {
        "step_ms": (row.finished_at - row.started_at).total_seconds() * 1000 / STEPS,
        "step_50_ms": statistics.median(gaps[25:75]),
        "step_500_ms": statistics.median(gaps[-50:]),
        "steps_mb": observer.megabytes("^public") - size,
    }
