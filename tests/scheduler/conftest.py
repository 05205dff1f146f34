from datetime import UTC, datetime

import pytest

from scheduler import clock, schedules


class Clock:
    def __init__(self):
        self.set("2026-07-01 00:30")

    def set(self, text):
        self.now = datetime.fromisoformat(text).replace(tzinfo=UTC)


@pytest.fixture
def time(monkeypatch):
    """The time as schedules see it. It begins at 2026-07-01 00:30 UTC."""
    fake = Clock()
    monkeypatch.setattr(clock, "now", lambda: fake.now)
    return fake


@pytest.fixture
def make_schedule(workspace):
    def make_schedule(cron_expr="@hourly", target=workspace, **fields):
        return schedules.create(target.id, cron_expr=cron_expr, **{"prompt": "work", **fields})

    return make_schedule
