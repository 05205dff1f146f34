import uuid
from types import SimpleNamespace

import pytest
from django.db import transaction

from workspaces.agents import activity
from workspaces.setup import secrets


@pytest.fixture
def alice(api_as, cast):
    client, path = api_as(cast.alice), f"/workspaces/{cast.alice.id}"
    return SimpleNamespace(
        id=cast.alice.id,
        get=lambda **query: client.get(f"{path}/activity", query),
        texts=lambda **query: [row["data"]["text"] for row in client.get(f"{path}/activity", query).json()],
        post=lambda route, **body: client.post(f"{path}/{route}", body),
    )


def test_the_inbox_is_oldest_first_and_goes_on_from_a_cursor(alice, cast):
    activity.deliver(alice.id, "one")
    activity.deliver(alice.id, "two", sender=cast.boss)
    person, peer = alice.get(type="a2a_receive").json()
    assert (person["source_id"], person["data"]) == (None, {"text": "one", "source": "canvas_user"})
    assert (peer["source_id"], peer["data"]["source"], peer["data"]["peer_name"]) == (
        str(cast.boss.id),
        "peer_agent",
        "boss",
    )
    assert alice.texts(type="a2a_receive", since_id=person["id"]) == ["two"]
    assert alice.texts() == ["two", "one"]


def test_a_reply_to_a_person_is_an_event_and_never_comes_back(alice, cast):
    assert alice.post("notify", message="Done.").json() == {"status": "sent"}
    assert alice.texts(type="a2a_receive") == []
    assert cast.alice.events.get(name="AGENT_MESSAGE").payload["message"] == "Done."


def test_an_agent_that_lost_its_cursor_is_not_given_finished_work_again(alice):
    finished = activity.deliver(alice.id, "finished", delegation_id=uuid.uuid4())
    activity.deliver(alice.id, "open", delegation_id=uuid.uuid4())
    activity.close(alice.id, finished.delegation_id)
    assert alice.texts(type="a2a_receive") == alice.texts(type="a2a_receive", since_id=finished.id) == ["open"]


def test_an_unknown_or_foreign_cursor_is_gone(alice, cast):
    for cursor in (uuid.uuid4(), activity.deliver(cast.bob.id, "for bob").id):
        assert alice.get(since_id=cursor).status_code == 410


def test_filters(alice, cast):
    activity.deliver(alice.id, "old", created_at="2020-01-01T00:00:00Z")
    activity.deliver(alice.id, "from bob", sender=cast.bob)
    alice.post("activity", activity_type="a2a_send", summary="to bob", source_id=alice.id, target_id=cast.bob.id)
    assert alice.texts(source="canvas") == alice.texts(before_ts="2021-01-01T00:00:00Z") == ["old"]
    assert alice.texts(peer_id=cast.bob.id) == alice.texts(since_secs=3600) == ["to bob", "from bob"]
    assert alice.texts(source="agent", limit=1) == ["to bob"]


def test_nobody_logs_in_anothers_name(alice, cast):
    assert alice.post("activity", activity_type="agent_log", source_id=cast.bob.id).status_code == 403


def test_secrets_are_masked_in_the_log_and_its_events(alice, cast):
    secrets.store(None, {"KEY": "sk-very-secret"})
    alice.post("activity", activity_type="error", summary="sk-very-secret", metadata={"key": "sk-very-secret"})
    alice.post("notify", message="x" * 190 + "sk-very-secret")
    assert "sk-very" not in alice.get().text + str(list(cast.alice.events.values()))


def test_a_cursor_cannot_pass_a_row_that_is_yet_to_commit(meanwhile, until_blocked, alice):
    with transaction.atomic():
        activity.deliver(alice.id, "first")
        second = meanwhile(activity.deliver, alice.id, "second")
        until_blocked()
    second.result()
    assert alice.texts(type="a2a_receive") == ["first", "second"]


def test_a_peer_cannot_pass_for_a_person_in_the_inbox(cast):
    row = activity.deliver(cast.alice.id, "asked", sender=cast.bob, data={"source": "canvas_user", "text": "other"})
    assert (row.data["source"], row.data["text"]) == ("peer_agent", "asked")
