"""Writes to the terminal. Names, steps and answers come from agents and users, so none is ever interpreted."""

import json
import re
from contextlib import suppress
from typing import Any

from rich.console import Console
from rich.text import Text

from molecule_runtime.text import clean, preview

CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")

out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)


def strip_controls(text: str) -> str:
    """Replace the control characters through which text could drive a terminal."""
    return CONTROLS.sub("\ufffd", clean(text).replace("\r\n", "\n"))


def one_line(text: str | None, length: int = 200) -> str:
    return preview(strip_controls(" ".join((text or "").split())), length)


def say(text: str = "", style: str = "", console: Console = out) -> None:
    """Print a line. A closed terminal or pipe is ignored: it must not stop a stack, nor cut its shutdown short."""
    with console.capture() as rendered:
        console.print(Text(strip_controls(text), style), soft_wrap=True)
    with suppress(OSError):
        print(rendered.get(), end="", file=console.file, flush=True)


def note(text: str, style: str = "dim") -> None:
    say(text, style, err)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2))
