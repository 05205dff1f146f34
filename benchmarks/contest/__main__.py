"""Three rounds, each contender in turn on a database of its own, and the medians."""

import json
import statistics
import subprocess
from pathlib import Path

from django.core.management import call_command
from django.db import connection

from benchmarks.base import STACK, report
from benchmarks.contest import chart, ours

ROUNDS = 3
ROOT = Path(__file__).parents[2]
PEERS = {"DBOS": "dbos_peer", "bare Celery": "celery_peer", "LangGraph saver": "langgraph_peer"}


def peer(module: str) -> dict[str, float]:
    with connection.cursor() as cursor:
        cursor.execute("DROP DATABASE IF EXISTS peer")
        cursor.execute("CREATE DATABASE peer")
    env = {
        "HOME": str(STACK.folder),
        "LANGSMITH_TRACING": "false",
        "PEER_DATABASE_URL": f"postgresql://molecule@/peer?host={STACK.postgres.sockets}",
        "REDIS_URL": STACK.valkey.url,
    }
    command = [ROOT / ".venv-peers/bin/python", "-m", f"benchmarks.contest.{module}"]
    printed = subprocess.run(command, env=env, cwd=ROOT, stdout=subprocess.PIPE, check=True, timeout=900).stdout
    return dict(json.loads(printed.splitlines()[-1]))


def one_round() -> dict[str, dict[str, float]]:
    call_command("flush", interactive=False, verbosity=0)
    return {"Molecule": ours.run()} | {name: peer(module) for name, module in PEERS.items()}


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
    (ROOT / "docs/images/contest.svg").write_text(chart.draw(medians))
    report("contest", {"medians": medians, "ours_to_dbos": ratios}, met=faster and sooner)


main()
