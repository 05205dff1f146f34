"""Three rounds, each contender in turn on a database of its own, and the medians."""

import statistics

from django.core.management import call_command

from benchmarks.base import STACK, report
from benchmarks.contest import chart, ours, peers, steps

ROUNDS = 3
PEERS = {"DBOS": "dbos_peer", "bare Celery": "celery_peer", "LangGraph saver": "langgraph_peer"}


def one_round() -> dict[str, dict[str, float]]:
    call_command("flush", interactive=False, verbosity=0)
    figures = {"Molecule": ours.run()} | {name: peers.run(module) for name, module in PEERS.items()}
    for name, of_steps in steps.run().items():
        figures[name] |= of_steps
    return figures


def main() -> None:
    with STACK.running():
        rounds = [one_round() for _ in range(ROUNDS)]
    medians = {
        name: {figure: round(statistics.median(r[name][figure] for r in rounds), 2) for figure in figures}
        for name, figures in rounds[0].items()
    }
    us, dbos = medians["Molecule"], medians["DBOS"]
    ratios = {figure: round(us[figure] / dbos[figure], 2) for figure in dbos}
    faster = min(ratios["jobs_per_s"], ratios["backlog_per_s"]) >= 1.25
    sooner = ratios["one_job_ms"] <= 0.6 and ratios["step_ms"] <= 0.75
    (peers.ROOT / "docs/images/contest.svg").write_text(chart.draw(medians))
    report("contest", {"medians": medians, "ours_to_dbos": ratios}, met=faster and sooner)


main()
