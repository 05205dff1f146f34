"""Names the secret behind the error of a client that the agent's own code has made."""

import os
import re

from molecule_runtime.kernel import Mendable
from molecule_runtime.kernel.ending import describe
from molecule_runtime.kernel.faults import causes

NAME = re.compile(r"\b[A-Z][A-Z0-9_]*_(?:KEY|TOKEN)\b")
IS_MISSING = re.compile(r"^KeyError|missing|required|not (?:set|found)|must be set|environment variable", re.I)
OF_ANTHROPIC = "Could not resolve authentication method"  # its client names no variable


def missing(error: BaseException) -> Mendable | None:
    """Return the fault that an error stands for if it says that a key is not set, and that is so."""
    for said in map(describe, causes(error)):
        names = ["ANTHROPIC_API_KEY"] if OF_ANTHROPIC in said else NAME.findall(said) if IS_MISSING.search(said) else []
        if names and not any(map(os.environ.get, names)):
            name = min(names, key=lambda name: not name.endswith("_API_KEY"))
            return Mendable(f"The agent's code needs the secret {name}. {said}")
    return None


def sent_with(error: BaseException) -> str:
    """Name the secret that a refused request carried, or return ""."""
    for link in causes(error):
        headers = getattr(getattr(getattr(link, "response", None), "request", None), "headers", {})
        sent = {value.removeprefix("Bearer ") for name, value in headers.items() if re.search("auth|key", name, re.I)}
        if names := [name for name, value in os.environ.items() if value and value in sent]:
            return " or ".join(names)
    return ""
