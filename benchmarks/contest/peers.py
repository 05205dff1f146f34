"""Runs a peer's module in the peers' environment, on an empty database."""

import json
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from django.db import connection

from benchmarks.base import STACK

ROOT = Path(__file__).parents[2]
PYTHON = str(ROOT / ".venv-peers/bin/python")


@contextmanager
def started(module: str) -> Iterator[Callable[[], dict[str, float]]]:
    """Gives a function that sends the peer a line, and returns the figures that it prints next."""
    with connection.cursor() as cursor:
        cursor.execute("DROP DATABASE IF EXISTS peer")
        cursor.execute("CREATE DATABASE peer")
    env = {
        "HOME": str(STACK.folder),
        "LANGSMITH_TRACING": "false",
        "PEER_DATABASE_URL": f"postgresql://molecule:{STACK.postgres.password}@/peer?host={STACK.postgres.sockets}",
        "REDIS_URL": STACK.valkey.url,
    }
    command = ["timeout", "--foreground", "900", PYTHON, "-m", f"benchmarks.contest.{module}"]
    with subprocess.Popen(command, env=env, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as peer:

        def measure() -> dict[str, float]:
            assert peer.stdin
            assert peer.stdout
            peer.stdin.write(b"\n")
            peer.stdin.flush()
            for line in peer.stdout:
                if line.startswith(b"{"):
                    return dict(json.loads(line))
            raise RuntimeError(f"{module} ended with status {peer.wait()}, and gave no figures.")

        yield measure


def run(module: str) -> dict[str, float]:
    with started(module) as measure:
        return measure()
