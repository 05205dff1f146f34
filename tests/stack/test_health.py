from datetime import timedelta

import pytest
from django.db.models.functions import Now

from delegations.models import Pulse
from delegations.watchdog import recovery


def test_health_fails_once_the_tick_has_stopped(stranger):
    recovery.recover()
    assert stranger.get("/health").status_code == 200
    Pulse.objects.update(at=Now() - timedelta(seconds=6))
    answer = stranger.get("/health")
    assert (answer.status_code, answer.json()["failing"]) == (503, ["tick"])


@pytest.mark.slow
def test_health_names_the_server_that_is_down(fleet, stranger):
    with fleet.valkey_down():
        assert "broker" in stranger.get("/health").json()["failing"]
    with fleet.postgres_down():
        answer = stranger.get("/health")
    assert (answer.status_code, answer.json()["failing"]) == (503, ["database"])
