import os
import time
from pathlib import Path


def effect(text):
    """Does what the bench's `note` tool does, for tools and nodes that belong to the user."""
    folder = Path(os.environ["BENCH_FOLDER"])
    with (folder / "effects").open("a") as effects:
        print(text, file=effects)
    while (folder / f"hold-{text}").exists():
        time.sleep(0.02)
    return f"noted {text}"
