"""The work, and how it is timed. The peers import this too, so it needs only the standard library and psycopg."""

import base64
import os
import statistics
import time
from collections.abc import Callable
from typing import Any

import psycopg

JOBS, SINGLE_JOBS, STEPS, WARM_UP = 1000, 100, 500, 100


def payload() -> str:
    """2 KB that do not compress."""
    return base64.b64encode(os.urandom(1536)).decode()


class Observer:
    """Sees every contender's work finish in the same way: by asking Postgres."""

    def __init__(self, url: str, any_unfinished: str) -> None:
        self.database = psycopg.connect(url, autocommit=True)
        self.any_unfinished = any_unfinished

    def ask(self, query: str, *params: Any) -> Any:
        rows = self.database.execute(query.encode(), params or None).fetchall()
        return rows[0][0] if rows else None

    def wait(self, every: float = 0.02) -> None:
        deadline = time.monotonic() + 600
        while self.ask(self.any_unfinished):
            if time.monotonic() > deadline:
                raise TimeoutError("The work did not finish.")
            time.sleep(every)

    def jobs_per_second(self, submit: Callable[[int], object], count: int = JOBS) -> float:
        began = time.perf_counter()
        for number in range(count):
            submit(number)
        self.wait()
        return count / (time.perf_counter() - began)

    def one_job_ms(self, submit: Callable[[int], object]) -> float:
        timings = []
        for number in range(SINGLE_JOBS):
            time.sleep(0.01 + number % 10 / 1000)  # idle, and at no fixed phase of anybody's polling
            began = time.perf_counter()
            submit(0)
            self.wait(every=0.001)
            timings.append((time.perf_counter() - began) * 1000)
        return statistics.median(timings)

    def megabytes(self, tables: str) -> float:
        """Of the tables whose qualified names match a regular expression, with their indexes."""
        query = (
            "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables WHERE schemaname || '.' || relname ~ %s"
        )
        return float(self.ask(query, tables)) / 1e6
