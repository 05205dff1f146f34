"""One workspace searches 100,000 memories, all of which it may read: by words, then by words and meaning.

Target: a median of 20 ms for each kind of query. The texts follow Zipf's law over 20,000 words, so the commonest is
in most of them. The vectors are synthetic clusters, and come from a loopback endpoint that does no work; they have
`--dimensions` (32), far fewer than a real model gives, so that the index is built in about a minute.
"""

import argparse
import functools
import itertools
import json
import random
import threading
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, HTTPServer

import psutil
from django.conf import settings
from django.db import connection

from benchmarks.base import STACK, report, seeding, spread, timed
from workspaces import memory
from workspaces.memory.stores import vectors
from workspaces.models import Memory, VectorSpace

MEMORIES, VOCABULARY, WORDS, TOPICS = 100_000, 20_000, 16, 500
TIMES, TARGET_MS = 40, 20

# The ranks of a query's words, by how common they are.
COMMON, MIDDLING, RARE = (1, 10), (30, 300), (3000, VOCABULARY - 1)
QUERIES = {
    "no_words": [],
    "rare_word": [RARE],
    "common_word": [COMMON],
    "three_common_words": [COMMON] * 3,
    "question": [COMMON, COMMON, MIDDLING, MIDDLING, RARE],
}


def serve_vectors(vector: Callable[[], list[float]]) -> str:
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"data": [{"embedding": vector()}]}).encode())

        def log_message(self, *_: object) -> None:
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"


def add_vectors(dimensions: int) -> None:
    topics = [[random.gauss(0, 1) for _ in range(dimensions)] for _ in range(TOPICS)]

    def vector() -> list[float]:
        return [round((value + random.random() - 0.5) / dimensions**0.5, 4) for value in random.choice(topics)]

    settings.EMBEDDING_MODEL, settings.EMBEDDING_URL = "synthetic", serve_vectors(vector)
    assert vectors.usable()
    space = VectorSpace.objects.create(model="synthetic", dimensions=dimensions)
    ids = list(Memory.objects.values_list("id", flat=True))
    with connection.cursor() as cursor:
        with cursor.copy("COPY workspaces_embedding (memory_id, space_id, vector) FROM STDIN") as copy:
            for memory_id in ids:
                copy.write_row([memory_id, space.id, "{" + str(vector())[1:-1] + "}"])
        cursor.execute(f"SET maintenance_work_mem = '512MB'; {vectors.index_statement(space)}")


def cpu_seconds() -> float:
    """Of this process and of Postgres: what a search costs when the machine is too busy to time it."""
    backends = psutil.Process(STACK.postgres.pid).children()
    return time.process_time() + sum(sum(backend.cpu_times()[:2]) for backend in backends)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", type=int, default=32, help="0 leaves the vectors out")
    dimensions = parser.parse_args().dimensions
    random.seed(0)
    with STACK.running():
        workspace = seeding.workspaces(1)
        first, _ = memory.commit(workspace.id, "first")
        names = [namespace.name for namespace in memory.Rights.of(workspace.id).readable]
        weights = list(itertools.accumulate(1 / rank for rank in range(1, VOCABULARY)))
        vocabulary = [f"word{rank}" for rank in range(1, VOCABULARY)]
        columns = "id, namespace, owner_id, content, label, kind, source, pin, seeded, owed_to_plugin, embedded_in"
        with connection.cursor() as cursor:
            cursor.execute("CREATE TEMP TABLE texts (n int, content text)")
            with cursor.copy("COPY texts FROM STDIN") as copy:
                for n in range(1, MEMORIES):
                    copy.write_row([n, " ".join(random.choices(vocabulary, cum_weights=weights, k=WORDS))])
            cursor.execute(
                f"""DROP INDEX memory_words;
                INSERT INTO workspaces_memory ({columns}, created_at)
                SELECT gen_random_uuid(), (%s::text[])[mod(n, 3) + 1], %s, content, 'general', 'fact', 'agent',
                    mod(n, 5000) = 0, false, false, 0, now() - (%s - n) * interval '1 minute' FROM texts""",
                [names, first.owner_id, MEMORIES],
            )
        with connection.schema_editor() as editor:
            editor.add_index(Memory, next(index for index in Memory._meta.indexes if index.name == "memory_words"))

        def measure() -> dict[str, dict[str, float]]:
            def search(ranks: list[tuple[int, int]]) -> None:
                text = " ".join(f"word{random.randint(*between)}" for between in ranks)
                assert memory.search(workspace.id, text, limit=10), f"nothing was found for {text}"

            seeding.settle()
            timings = {}
            for name, ranks in QUERIES.items():
                before = cpu_seconds()
                timings[name] = spread(timed(functools.partial(search, ranks), TIMES))
                timings[name]["mean_cpu"] = round((cpu_seconds() - before) * 1000 / TIMES, 1)
            return timings

        figures = {"words_ms": measure()}
        began = time.monotonic()
        if dimensions:
            add_vectors(dimensions)
            figures["words_and_vectors_ms"] = measure()
        met = all(timing["median"] <= TARGET_MS for timings in figures.values() for timing in timings.values())
        sizes = {"memories": MEMORIES, "dimensions": dimensions, "vectors_took_s": round(time.monotonic() - began)}
        report("memory", sizes | figures, met=met)


if __name__ == "__main__":
    main()
