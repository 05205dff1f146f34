"""The times that a cron expression names. Firing, previews and descriptions all come from here."""

import functools
import zoneinfo
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice

from cronsim import CronSim, CronSimError

from molecule_runtime.text import preview
from workspaces.errors import Refused

NICKNAMES = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}
ANY_TIME = datetime(2000, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Cron:
    """A cron expression in a time zone. Each method refuses a bad one of either, and gives its times in UTC."""

    expression: str
    timezone: str = "UTC"

    def after(self, moment: datetime) -> Iterator[datetime]:
        # In the hour that the clocks repeat, cronsim gives the first of the two readings even when that has passed.
        for local in self._walk(moment):
            if (due := local.astimezone(UTC)) > moment:
                yield (moment := due)

    def next(self, moment: datetime) -> datetime:
        return self.preview(moment, 1)[0]

    def preview(self, moment: datetime, count: int) -> list[datetime]:
        if times := list(islice(self.after(moment), count)):
            return times
        raise self._never()

    def rewind(self, moment: datetime, count: int) -> datetime:
        """Return the due time that lies `count` of them back."""
        return list(islice(self._walk(moment, reverse=True), count))[-1].astimezone(UTC)

    def describe(self) -> str:
        """Put it in words, such as "At 09:00 on Monday through Friday (Europe/Paris)"."""
        return f"{self._walk(ANY_TIME).explain()} ({self.timezone})"

    def _walk(self, moment: datetime, *, reverse: bool = False) -> CronSim:
        if self.timezone not in _zones():
            raise Refused(f"timezone: {preview(self.timezone, 80)!r} is not an IANA time zone, such as Europe/Paris.")
        fields = NICKNAMES.get(self.expression.strip().lower(), self.expression).split()
        if len(fields) != 5:
            raise self._bad(f"give five fields (minute, hour, day, month, weekday) or one of {', '.join(NICKNAMES)}")
        try:
            return CronSim(" ".join(fields), moment.astimezone(zoneinfo.ZoneInfo(self.timezone)), reverse)
        except CronSimError as error:
            # cronsim calls 30 February a bad day, though each field is sound by itself.
            if _parses(*fields[:3], "*", fields[4]) and _parses("*", "*", "*", fields[3], "*"):
                raise self._never() from None
            raise self._bad(str(error).lower()) from None

    def _bad(self, why: str) -> Refused:
        return Refused(f"cron_expr: {preview(self.expression, 80)!r} is not a valid cron expression: {why}.")

    def _never(self) -> Refused:
        return Refused(f"cron_expr: {preview(self.expression, 80)!r} can never fire: no date matches it.")


def _parses(*fields: str) -> bool:
    try:
        CronSim(" ".join(fields), ANY_TIME)
    except CronSimError:
        return False
    return True


@functools.cache
def _zones() -> set[str]:
    return zoneinfo.available_timezones() - {"localtime"}  # which differs from one machine to the next
