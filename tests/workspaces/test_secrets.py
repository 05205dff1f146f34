import io

import pytest
from django.core.management import CommandError, call_command

from workspaces.models import Secret, Workspace
from workspaces.setup import configuration, secrets


def revisions():
    return dict(Workspace.objects.values_list("name", "revision"))


def test_own_secrets_win_over_global_ones_and_the_admin_list_has_no_values(api, api_as, workspace):
    path = f"/workspaces/{workspace.id}/secrets"
    for key in "AB":
        api.put("/settings/secrets", {"key": key, "value": "for everybody"})
    api.post(path, {"key": "A", "value": " mine\n"})
    values = {"A": " mine\n", "B": "for everybody"}
    assert api_as(workspace).get(path).json() == api_as(workspace).get(f"{path}/values").json() == values
    assert [(row["key"], row["scope"]) for row in api.get(path).json()] == [("A", "workspace"), ("B", "global")]
    assert "everybody" not in api.get(path).text + api.get("/admin/secrets").text + str(list(Secret.objects.values()))
    assert api.delete(f"{path}/A").json() == {"status": "deleted", "key": "A"}
    assert secrets.values(workspace.id)["A"] == "for everybody"


def test_a_missing_secret_is_named_and_setting_it_brings_the_workspace_online(make_workspace):
    workspace = make_workspace(runtime_config={"required_env": ["NEEDED"]})
    assert workspace.status == "failed"
    assert "NEEDED" in workspace.status_reason
    secrets.store(None, {"NEEDED": "value"})
    workspace.refresh_from_db()
    assert (workspace.status, workspace.problems) == ("online", [])
    secrets.delete(None, "NEEDED")
    workspace.refresh_from_db()
    assert workspace.status == "failed"


def test_a_change_replaces_the_runners_that_it_concerns(make_workspace):
    make_workspace("inherits")
    own = make_workspace("own", secrets={"KEY": "own"})
    secrets.store(None, {"KEY": "global"})
    secrets.store(own.id, {"KEY": "own"})
    assert revisions() == {"inherits": 2, "own": 1}
    secrets.store(own.id, {"KEY": "new"})
    assert revisions() == {"inherits": 2, "own": 2}


def test_the_key_can_be_rotated(make_workspace, settings):
    workspace = make_workspace(secrets={"KEY": "value"})
    settings.SECRET_KEY_FALLBACKS, settings.SECRET_KEY = [settings.SECRET_KEY], "a new key"
    assert secrets.values(workspace.id) == {"KEY": "value"}
    call_command("reencrypt_secrets", stdout=io.StringIO())
    settings.SECRET_KEY_FALLBACKS = []
    assert secrets.values(workspace.id) == {"KEY": "value"}


def test_a_lost_key_is_named_and_the_secret_can_be_set_again(api, make_workspace, settings):
    workspace = make_workspace(secrets={"KEY": "value"})
    settings.SECRET_KEY = "another key"
    assert "MOLECULE_OLD_SECRET_KEYS" in api.get(f"/workspaces/{workspace.id}/secrets/values").json()["error"]
    assert configuration.reload(workspace.id).status == "failed"
    with pytest.raises(CommandError, match="KEY was encrypted under another key"):
        call_command("reencrypt_secrets")
    secrets.store(workspace.id, {"KEY": "again"})
    assert Workspace.objects.get().status == "online"


def test_an_external_agent_learns_that_a_global_secret_has_changed(make_workspace):
    make_workspace("laptop", external=True)
    secrets.store(None, {"KEY": "rotated"})
    assert revisions() == {"laptop": 2}
