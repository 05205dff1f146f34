"""Names the secret behind the error of a client that the agent's own code has made."""

import os
import re

from molecule_runtime.kernel import Mendable
from molecule_runtime.kernel.ending import describe
from molecule_runtime.kernel.faults import causes
from molecule_runtime.models.providers import PROVIDERS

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
    """Name the secret that a refused request carried: that of the provider at its address, or else of its SDK."""
    for link in causes(error):
        url = str(getattr(getattr(link, "request", None), "url", ""))
        addresses = {name: os.environ.get(p.address_name) or p.address for name, p in PROVIDERS.items()}
        there = [name for name, address in addresses.items() if address and url.startswith(address)]
        sdk = type(link).__module__.partition(".")[0].removeprefix("langchain_")
        for name in [*sorted(there, key=lambda name: name != sdk), *({sdk} & PROVIDERS.keys())]:
            if secret := next(filter(os.environ.get, PROVIDERS[name].key_names), ""):
                return secret
    return ""
