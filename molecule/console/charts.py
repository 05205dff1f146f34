"""The last 24 hours, by the hour in which work was submitted. What this reads is capped, whatever the ledger holds."""

from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

from molecule.console import display
from workspaces.infrastructure import sql

COUNTED = 50_000  # an hour and a status, from the index alone
SAMPLED = 300  # rows an hour, the newest

_HOURS = """
SELECT hour,
    (SELECT count(*) FROM (
        SELECT FROM delegations_delegation
        WHERE status = 'completed' AND created_at >= hour AND created_at < hour + interval '1 hour'
        ORDER BY created_at LIMIT %(counted)s
    ) counted) AS completed,
    (SELECT count(*) FROM (
        SELECT FROM delegations_delegation
        WHERE status = 'failed' AND created_at >= hour AND created_at < hour + interval '1 hour'
        ORDER BY created_at LIMIT %(counted)s
    ) counted) AS failed,
    (SELECT count(*) FROM (
        SELECT FROM delegations_delegation
        WHERE status = 'cancelled' AND created_at >= hour AND created_at < hour + interval '1 hour'
        ORDER BY created_at LIMIT %(counted)s
    ) counted) AS cancelled,
    sample.*
FROM generate_series(date_trunc('hour', now()) - interval '23 hours', now(), interval '1 hour') hour, LATERAL (
    SELECT count(*) AS sampled, count(*) FILTER (WHERE ended) AS ended,
        coalesce(percentile_cont(0.5) WITHIN GROUP (ORDER BY wait), 0) AS median,
        coalesce(percentile_cont(0.95) WITHIN GROUP (ORDER BY wait), 0) AS slow,
        coalesce(sum(input_tokens), 0)::bigint AS input, coalesce(sum(output_tokens), 0)::bigint AS output
    FROM (
        SELECT greatest(extract(epoch FROM coalesce(started_at, finished_at, now()) - created_at), 0)::float AS wait,
            input_tokens, output_tokens, finished_at IS NOT NULL AS ended
        FROM delegations_delegation WHERE created_at >= hour AND created_at < hour + interval '1 hour'
        ORDER BY created_at DESC LIMIT %(sampled)s
    ) newest
) sample ORDER BY hour
"""


class Part(NamedTuple):
    tone: str
    percent: float


class Bar(NamedTuple):
    hour: datetime
    caption: str
    parts: list[Part]


class Chart(NamedTuple):
    title: str
    headline: str
    peak: str
    legend: dict[str, str]
    bars: list[Bar]
    caveat: str


def last_day() -> list[Chart]:
    """Return the charts of the last 24 hours; none if nothing was submitted."""
    hours = sql.execute(_HOURS, {"counted": COUNTED, "sampled": SAMPLED})
    if not any(hour.sampled for hour in hours):
        return []
    capped = any(COUNTED in (hour.completed, hour.failed, hour.cancelled) for hour in hours)
    sampled = "Busy hours are estimated from a sample." if any(hour.sampled == SAMPLED for hour in hours) else ""
    outcomes = {hour.hour: (hour.completed, hour.failed, hour.cancelled) for hour in hours}
    waits = {hour.hour: (hour.median, hour.slow) for hour in hours}
    tokens = {hour.hour: (round(hour.input * _scale(hour)), round(hour.output * _scale(hour))) for hour in hours}
    completed, failed, _ = map(sum, zip(*outcomes.values(), strict=True))
    return [
        _chart(
            "Outcomes",
            f"{completed:,} completed, {failed:,} failed",
            {"completed": "good", "failed": "bad", "cancelled": "plain"},
            outcomes,
            caveat=f"Counted up to {COUNTED:,} an hour." if capped else "",
        ),
        _chart(
            "Queue wait",
            f"{display.duration(max(hour.slow for hour in hours))} at worst (p95)",
            {"median": "main", "p95": "pale"},
            waits,
            caveat=sampled,
            format_value=display.duration,
            stacked=False,
        ),
        _chart(
            "Tokens",
            f"{sum(map(sum, tokens.values())):,} in all",
            {"input": "main", "output": "pale"},
            tokens,
            caveat=sampled,
        ),
    ]


def _scale(hour: Any) -> float:
    """Return how many rows each one in the hour's sample stands for."""
    if hour.sampled < SAMPLED:
        return 1
    ended: int = hour.completed + hour.failed + hour.cancelled
    return (ended + int(hour.sampled - hour.ended)) / SAMPLED


def _chart(
    title: str,
    headline: str,
    legend: dict[str, str],
    hours: dict[datetime, Any],
    *,
    caveat: str,
    format_value: Callable[[float], str] = display.number,
    stacked: bool = True,
) -> Chart:
    peak = max(sum(values) if stacked else max(values) for values in hours.values())
    bars = []
    for hour, values in hours.items():
        heights = values if stacked else [high - low for low, high in zip([0, *values], values, strict=False)]
        parts = [
            Part(tone, 100 * height / peak) for tone, height in zip(legend.values(), heights, strict=True) if height
        ]
        caption = ", ".join(f"{name} {format_value(value)}" for name, value in zip(legend, values, strict=True))
        bars.append(Bar(hour, caption, parts))
    return Chart(title, headline, format_value(peak), legend, bars, caveat)
