import os
import time
from pathlib import Path


def effect(text):
    """Leaves a line, and waits for as long as the test holds it."""
    folder = Path(os.environ["BENCH_FOLDER"])
    with (folder / "effects").open("a") as effects:
        print(text, file=effects)
    while (folder / f"hold-{text}").exists():
        time.sleep(0.02)
