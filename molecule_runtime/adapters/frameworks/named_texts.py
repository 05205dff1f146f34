"""Puts names in place of the texts that must not be stored, or do not last: secrets, and the workdir's path."""

import json
import os
import re

from molecule_runtime.kernel import Failure, Run
from molecule_runtime.text import MASK

WORKDIR = "$workdir"


class NamedTexts:
    def __init__(self, run: Run) -> None:
        secrets = run.journal.mask.secrets
        named = {name: text for name, text in os.environ.items() if text in secrets}
        self._texts = {
            f"{name} in {form}": json.dumps(text, ensure_ascii=form == "ASCII")[1:-1]
            for name, text in named.items()
            for form in ("ASCII", "JSON")
        } | named  # last, so that a text which needs no quoting has its plain name
        self._texts[WORKDIR] = str(run.workdir)
        self._names = {text: name for name, text in self._texts.items()}
        known = sorted({*self._names, *secrets}, key=len, reverse=True)
        self._pattern = re.compile(f"({'|'.join(map(re.escape, known))})")

    def split(self, text: str) -> list[str]:
        """Return a text's parts, of which every second one is a name."""
        parts = self._pattern.split(text)
        parts[1::2] = [self._names.get(each, "") for each in parts[1::2]]
        return parts

    def join(self, parts: list[str]) -> str:
        """Make a text of its parts, with what the names stand for now. Raises `Failure` if a secret has gone."""
        if lacking := set(parts[1::2]) - {"", *self._texts}:
            raise Failure(f"It holds the secret {lacking.pop()}, which is no longer set.")
        return "".join(self._texts.get(part, MASK) if n % 2 else part for n, part in enumerate(parts))
