import os

import pytest
from django.contrib.auth.models import User

from molecule.cli.commands import status as status_command
from tests.molecule.console.scene import tick

GB = 2**30


@pytest.fixture
def disk_of(monkeypatch):
    def pretend(size, free, free_files=10**6):
        usage = os.statvfs_result((1, 1, size, free, free, 10**7, free_files, free_files, 0, 255))
        monkeypatch.setattr(os, "statvfs", lambda folder: usage)

    return pretend


def test_a_disk_that_is_full_or_nearly_shows_everywhere_until_there_is_room(
    transactional_db, api, stranger, client, settings, disk_of
):
    settings.TICK_OVERDUE_S = 600
    tick()
    client.force_login(User.objects.create_superuser("operator"))
    for usage, words in [
        ((100 * GB, 0), "is full"),
        ((100 * GB, GB // 2), "is nearly full: 512 MB are free"),
        ((100 * GB, 50 * GB, 0), "is full: it has room for 0 more files"),
    ]:
        disk_of(*usage)
        health = stranger.get("/health")
        assert (health.status_code, health.json()["failing"]) == (503, ["disk"])
        assert words in health.json()["error"]
        attention = api.get("/admin/attention").json()
        assert [need["workspace_id"] for group in attention["groups"] for need in group["needs"]] == [None]
        assert words in status_command.needs(attention)[0]
        assert words in client.get("/admin/").text

    for roomy in [(1000 * GB, 2 * GB), (GB, GB // 2)]:
        disk_of(*roomy)
        assert stranger.get("/health").status_code == 200
        assert api.get("/admin/attention").json()["groups"] == []
