"""DBOS, with its queue polled every 10 ms and not every second. A job is a workflow of one step."""

import json
import os

from dbos import DBOS, DBOSClient

from benchmarks.course import JOBS, WARM_UP, Observer

URL = os.environ["PEER_DATABASE_URL"]
QUEUE = "jobs"


@DBOS.step()
def step(text: str) -> str:
    return text


@DBOS.workflow()
def job(text: str) -> str:
    return step(text)


def launch() -> None:
    DBOS(config={"name": "peer", "system_database_url": URL, "log_level": "ERROR", "enable_otlp": False})
    DBOS.launch()
    DBOS.register_queue(QUEUE, polling_interval_sec=0.01)


def submit(_: int) -> None:
    DBOS.enqueue_workflow(QUEUE, job, "hello")


def main() -> None:
    launch()
    observer = Observer(URL, "SELECT true FROM dbos.workflow_status WHERE status IN ('ENQUEUED', 'PENDING') LIMIT 1")
    observer.jobs_per_second(submit, WARM_UP)
    figures = {"jobs_per_s": observer.jobs_per_second(submit), "one_job_ms": observer.one_job_ms(submit)}

    DBOS.destroy()
    since = observer.ask("SELECT max(created_at) FROM dbos.workflow_status")
    client = DBOSClient(system_database_url=URL)
    for _ in range(JOBS):
        client.enqueue({"queue_name": QUEUE, "workflow_name": "job"}, "hello")
    launch()
    observer.wait()
    span = "SELECT max(completed_at) - min(started_at_epoch_ms) FROM dbos.workflow_status WHERE created_at > %s"
    figures["backlog_per_s"] = JOBS / observer.ask(span, since) * 1000

    assert not observer.ask("SELECT count(*) FROM dbos.workflow_status WHERE status <> 'SUCCESS'")
    DBOS.destroy()
    print(json.dumps(figures))


main()
