"""Bare Celery with three commits a job (accept, start, finish), and none of the guarantees: a floor, not a rival."""

import functools
import json
import os
import re
import subprocess
import sys

import psycopg
from celery import Celery

from benchmarks.course import WARM_UP, Observer

URL = os.environ["PEER_DATABASE_URL"]
app = Celery(broker=re.sub("^unix://", "redis+socket://", os.environ["REDIS_URL"]))
app.conf.update(task_default_queue="peer", task_ignore_result=True)


@functools.cache
def database() -> psycopg.Connection:
    return psycopg.connect(URL, autocommit=True)


@app.task(name="job")
def job(job_id: int) -> None:
    for status in ("running", "done"):
        database().execute("UPDATE jobs SET status = %s WHERE id = %s", [status, job_id])


def submit(_: int) -> None:
    job.delay(*database().execute("INSERT INTO jobs (status) VALUES ('queued') RETURNING id").fetchall()[0])


def main() -> None:
    database().execute("CREATE TABLE jobs (id serial PRIMARY KEY, status text)")
    database().execute("CREATE INDEX ON jobs (id) WHERE status <> 'done'")
    observer = Observer(URL, "SELECT true FROM jobs WHERE status <> 'done' LIMIT 1")
    command = [sys.executable, "-m", "celery", "-q", "-A", __spec__.name, "worker", "-c", "2", "--without-mingle"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as worker:
        try:
            observer.jobs_per_second(submit, WARM_UP)
            print(
                json.dumps({"jobs_per_s": observer.jobs_per_second(submit), "one_job_ms": observer.one_job_ms(submit)})
            )
        finally:
            worker.terminate()


if __name__ == "__main__":
    main()
