from datetime import UTC, datetime, timedelta
from itertools import takewhile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduler.cron import Cron
from scheduler.firing import catch_up
from workspaces.errors import Refused

NEW_YORK = "America/New_York"


def times(expression, zone, after, count=2):
    found = Cron(expression, zone).preview(datetime.fromisoformat(after).replace(tzinfo=UTC), count)
    return [f"{due:%m-%d %H:%M}" for due in found]


def test_a_daily_job_keeps_its_local_time_when_the_clocks_go_forward():
    assert times("4 16 * * *", NEW_YORK, "2026-03-07") == ["03-07 21:04", "03-08 20:04"]


@pytest.mark.parametrize("minutes", ["30", "0,30"])
def test_a_time_in_the_gap_fires_once_just_after_it(minutes):
    first, second = times(f"{minutes} 2 * * *", NEW_YORK, "2026-03-08")
    assert (first, second[:5]) == ("03-08 07:00", "03-09")


def test_a_time_that_the_clocks_repeat_fires_once():
    assert times("30 1 * * *", NEW_YORK, "2026-11-01") == ["11-01 05:30", "11-02 06:30"]
    assert times("30 1 * * *", NEW_YORK, "2026-11-01 06:10", 1) == ["11-02 06:30"]


def test_an_hourly_job_fires_in_both_repeated_hours():
    assert times("@hourly", NEW_YORK, "2026-11-01 04:30", 3) == ["11-01 05:00", "11-01 06:00", "11-01 07:00"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("@DAILY", ["07-02 00:00", "07-03 00:00"]),
        ("@weekly", ["07-05 00:00", "07-12 00:00"]),
        ("0 9 * aug Mon-tUE", ["08-03 09:00", "08-04 09:00"]),
        ("0 0 * * 7", ["07-05 00:00", "07-12 00:00"]),
        ("0 0 2 * fri", ["07-02 00:00", "07-03 00:00"]),
        ("0 0 29 2 *", ["02-29 00:00", "02-29 00:00"]),
    ],
)
def test_expressions_have_their_standard_meaning(expression, expected):
    assert times(expression, "UTC", "2026-07-01") == expected


@pytest.mark.parametrize(
    ("expression", "zone", "cause"),
    [
        ("61 * * * *", "UTC", "bad minute"),
        ("0 0 * 13 *", "UTC", "bad month"),
        ("0 0 32 * *", "UTC", "bad day-of-month"),
        ("* * * * * *", "UTC", "five fields"),
        ("@reboot", "UTC", "five fields"),
        ("0 0 30 2 *", "UTC", "can never fire"),
        ("0 0 */20 * 1#2", "UTC", "can never fire"),
        ("@daily", "Mars/Olympus", "not an IANA time zone"),
        ("@daily", "America", "not an IANA time zone"),
        ("@daily", "", "not an IANA time zone"),
    ],
)
def test_a_refusal_says_what_is_wrong(expression, zone, cause):
    with pytest.raises(Refused, match=cause):
        times(expression, zone, "2026-07-01")


def test_an_expression_is_described_in_plain_words():
    assert Cron("0 9 * * mon-fri", "Europe/Paris").describe() == "At 09:00 on Monday through Friday (Europe/Paris)"


@settings(max_examples=100, deadline=None, database=None)
@given(st.lists(st.text("0123*/,-#LW", min_size=1, max_size=4) | st.just("*"), min_size=5, max_size=5))
def test_an_expression_is_refused_or_else_has_times_and_a_description(fields):
    cron = Cron(" ".join(fields))
    try:
        cron.next(datetime(2026, 7, 1, tzinfo=UTC))
    except Refused:
        return
    assert cron.describe()


@settings(max_examples=30, deadline=None, database=None)
@given(
    expression=st.sampled_from(["*/20 * * * *", "0,30 0-3 * * *", "*/10 0-2 * * *", "@hourly"]),
    zone=st.sampled_from([NEW_YORK, "Australia/Lord_Howe", "America/Havana"]),
    change=st.sampled_from(["2026-03-08 05:00Z", "2026-11-01 04:00Z", "2026-04-04 14:00Z", "2026-10-03 15:00Z"]),
    minutes=st.integers(0, 240),
    days_down=st.integers(1, 14),
)
def test_catching_up_across_a_clock_change_finds_the_latest_times(expression, zone, change, minutes, days_down):
    cron, now = Cron(expression, zone), datetime.fromisoformat(change) + timedelta(minutes=minutes)
    missed = list(takewhile(lambda due: due <= now, cron.after(now - timedelta(days=days_down, hours=3))))
    plan = catch_up.plan(cron, missed[0], now, "all")
    assert plan.run == missed[-24:]
    assert set(plan.dropped) <= set(missed[:-24])
    assert plan.next_run_at > now
