"""DBOS with no queue to poll. Each line of input starts one long workflow."""

import json
import os
import sys
import time

from dbos import DBOS

from benchmarks.course import STEPS, Observer, payload

URL = os.environ["PEER_DATABASE_URL"]


@DBOS.step()
def step() -> str:
    return payload()


@DBOS.workflow()
def long_run() -> None:
    for _ in range(STEPS):
        step()


def main() -> None:
    DBOS(config={"name": "peer", "system_database_url": URL, "log_level": "ERROR", "enable_otlp": False})
    DBOS.launch()
    observer = Observer(URL, "SELECT true FROM dbos.workflow_status WHERE status = 'PENDING' LIMIT 1")
    for _ in sys.stdin:
        size, began = observer.megabytes("^dbos"), time.perf_counter()
        long_run()
        step_ms = (time.perf_counter() - began) * 1000 / STEPS
        print(json.dumps({"step_ms": step_ms, "steps_mb": observer.megabytes("^dbos") - size}), flush=True)
    DBOS.destroy()


main()
