"""Goes into the assistant's scripts, where it notes each call of the tool and lets a test hold it."""

import functools
import os
import time
from pathlib import Path


def tallied(function):
    @functools.wraps(function)
    def noted(**arguments):
        with Path(os.environ["TALLY_FILE"]).open("a") as tally:
            print(*arguments.values(), file=tally)
        while Path(os.environ["HOLD_FILE"]).exists():
            time.sleep(0.01)
        return function(**arguments)

    return noted
