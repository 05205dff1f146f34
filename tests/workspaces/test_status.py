from datetime import timedelta

import pytest
from django.db.models.functions import Now

from workspaces.errors import Conflict
from workspaces.models import Event, Workspace
from workspaces.setup import lifecycle, secrets
from workspaces.state import signals, status


def status_of(workspace):
    workspace.refresh_from_db()
    return workspace.status


def names(workspace):
    return list(Event.objects.filter(workspace=workspace).order_by("id").values_list("name", flat=True))


def test_error_rate_degrades_at_a_half_and_recovers_below_a_tenth(workspace):
    seen = []
    for rate in (0.49, 0.5, 0.3, 0.1, 0.09, 0.3):
        status.report_health(workspace.id, error_rate=rate)
        seen.append(status_of(workspace))
    assert seen == ["online", "degraded", "degraded", "degraded", "online", "online"]
    assert names(workspace) == ["WORKSPACE_ONLINE", "WORKSPACE_DEGRADED", "WORKSPACE_ONLINE"]


def test_a_wedge_degrades_with_its_reason_until_it_clears(workspace):
    status.report_health(workspace.id, error_rate=0, wedge_reason="no handshake\x00")
    assert status_of(workspace) == "degraded"
    event = workspace.events.latest("id")
    assert "no handshake" in event.reason
    assert event.payload["runtime_state"] == "wedged"
    status.report_health(workspace.id, error_rate=0)
    assert status_of(workspace) == "online"


def test_restart_replaces_runners_and_ends_the_backoff_but_heals_nothing(workspace):
    status.report_health(workspace.id, error_rate=0, wedge_reason="hung")
    Workspace.objects.update(backoff_until=Now() + timedelta(hours=1))
    restarted = lifecycle.restart(workspace.id)
    assert (restarted.revision, restarted.backoff_until, restarted.status) == (2, None, "degraded")


def test_pause_and_resume_take_the_descendants_along(cast):
    assert set(status.pause(cast.alice.id)) == {cast.alice.id, cast.intern.id}
    assert [status_of(w) for w in (cast.boss, cast.bob, cast.intern)] == ["online", "online", "paused"]
    assert status.pause(cast.alice.id) == []
    with pytest.raises(Conflict, match="parent alice is paused"):
        status.resume(cast.intern.id)
    assert len(status.resume(cast.alice.id)) == 2
    assert status_of(cast.intern) == "online"


def test_nothing_but_resume_ends_a_pause(make_workspace):
    workspace = make_workspace(runtime_config={"required_env": ["KEY"]})
    status.pause(workspace.id)
    secrets.store(workspace.id, {"KEY": "value"})
    status.report_health(workspace.id, error_rate=1)
    status.mark_online(workspace.id, "A heartbeat.")
    lifecycle.restart(workspace.id)
    assert status_of(workspace) == "paused"


def test_resume_gives_each_the_status_that_its_facts_call_for(make_workspace):
    root = make_workspace()
    status.pause(root.id)
    broken = make_workspace(parent=root, runtime_config={"required_env": ["KEY"]})
    absent = make_workspace(parent=root, external=True)
    silent = make_workspace(parent=root, external=True)
    Workspace.objects.filter(pk=silent.pk).update(last_heartbeat=Now() - timedelta(hours=1))
    assert status_of(broken) == "paused"
    status.resume(root.id)
    assert [status_of(w) for w in (root, broken, absent, silent)] == ["online", "failed", "awaiting_agent", "offline"]


def test_a_receiver_that_fails_undoes_the_change_and_its_event(workspace):
    def receiver(workspace_ids, status, reason, **_):
        raise RuntimeError(f"{workspace_ids[0]} {status} {reason}")

    signals.status_changed.connect(receiver)
    try:
        with pytest.raises(RuntimeError, match=f"{workspace.id} paused Lunch"):
            status.pause(workspace.id, "Lunch.")
    finally:
        signals.status_changed.disconnect(receiver)
    assert (status_of(workspace), names(workspace)) == ("online", ["WORKSPACE_ONLINE"])


def test_a_removed_workspace_stays_removed(cast):
    status.remove(cast.alice.id)
    status.report_health(cast.intern.id, error_rate=1)
    status.mark_online(cast.intern.id, "A heartbeat.")
    status.pause(cast.boss.id)
    status.resume(cast.boss.id)
    assert status_of(cast.intern) == "removed"
