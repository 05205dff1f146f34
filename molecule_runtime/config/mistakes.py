"""Collects the mistakes in a configuration, so that its author learns of all at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Self

from molecule_runtime.config.files import ConfigError

MOST_SHOWN = 100


class Excessive(ConfigError):
    """A document is too large to go on reading."""


class SeveralMistakes(ConfigError):
    """Has the file, line and problem of the first, and says them all."""

    def __init__(self, mistakes: list[ConfigError]) -> None:
        super().__init__(mistakes[0].problem, mistakes[0].file, mistakes[0].line)
        self.mistakes = mistakes
        shown = "" if len(mistakes) <= MOST_SHOWN else f", of which these are the first {MOST_SHOWN}"
        self.args = ("\n".join([f"There are {len(mistakes)} mistakes{shown}:", *map(str, mistakes[:MOST_SHOWN])]),)


class Mistakes:
    """Raises what has been added to it when its outermost `with` block ends."""

    def __init__(self) -> None:
        self._found: dict[str, ConfigError] = {}
        self._depth = 0

    def __enter__(self) -> Self:
        self._depth += 1
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._depth -= 1
        if self._depth or not isinstance(error, ConfigError | None):
            return
        if error:
            self.add(error)
        found, self._found = list(self._found.values()), {}
        if found:
            files = list(dict.fromkeys(mistake.file for mistake in found))
            found.sort(key=lambda mistake: (files.index(mistake.file), mistake.line))
            raise SeveralMistakes(found) if len(found) > 1 else found[0] from None

    def add(self, error: ConfigError) -> None:
        for mistake in each_of(error):
            self._found.setdefault(str(mistake), mistake)

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Add the mistake that a block raises, and go on after it."""
        try:
            yield
        except Excessive:
            raise
        except ConfigError as error:
            self.add(error)


def each_of(error: ConfigError) -> list[ConfigError]:
    return error.mistakes if isinstance(error, SeveralMistakes) else [error]
