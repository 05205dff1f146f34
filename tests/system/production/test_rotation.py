import io

import pytest
from django.core.management import CommandError, call_command

from delegations.features.a2a import notifications
from delegations.features.webhooks import outbox
from tests.harness.agents import submit
from workspaces.setup import secrets

pytestmark = pytest.mark.slow


def rotate(settings):
    settings.SECRET_KEY_FALLBACKS, settings.SECRET_KEY = [settings.SECRET_KEY], f"after {settings.SECRET_KEY}"
    try:
        call_command("reencrypt_secrets", stdout=io.StringIO())
    finally:
        settings.SECRET_KEY_FALLBACKS = []


def test_secrets_push_configs_and_unsent_webhooks_outlive_the_old_key(make_workspace, receiver, settings):
    workspace = make_workspace(secrets={"KEY": "value"})
    delegation = submit(workspace)
    config = notifications.add(delegation.id, {"url": receiver.url, "token": "the client's"}, "1.0")
    outbox.enqueue(receiver.url, "test", {}, headers={"x-token": "the receiver's"})
    outbox.enqueue(receiver.url, "test", {})

    rotate(settings)

    assert secrets.values(workspace.id) == {"KEY": "value"}
    assert notifications.configs(delegation.id) == [config]
    outbox.send_due()
    assert {posted.headers.get("x-token") for posted in receiver.got} == {"the receiver's", None}


def test_a_value_whose_key_is_lost_is_named_and_holds_up_no_other(make_workspace, receiver, settings):
    notifications.add(submit(make_workspace()).id, {"id": "old", "url": receiver.url}, "1.0")
    settings.SECRET_KEY = "the first key is lost"
    workspace = make_workspace(secrets={"KEY": "value"})

    with pytest.raises(CommandError, match="The push config old was encrypted under another key"):
        rotate(settings)
    assert secrets.values(workspace.id) == {"KEY": "value"}
