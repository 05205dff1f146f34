import base64
import io
import os
import signal
from datetime import timedelta

import pytest
from django.core.files.storage import default_storage
from django.db.models import F

from delegations import ledger
from delegations.executors import operations
from delegations.features import retrying
from delegations.features.files import store
from delegations.ledger.turns.lease import Lease
from delegations.models import Attachment, File
from molecule_runtime.kernel.ending import Failure
from molecule_runtime.scripted import Say, call
from tests.harness.agents import settled, submit
from workspaces.setup import lifecycle

PNG = b"\x89PNG\r\n\x1a\n" + bytes(range(256))
TOOLS = """
@tool(idempotent=True)
def shout() -> str:
    "Copies the first attachment, in capitals."
    text = current_call().read_file(current_call().files[0].id)
    current_call().add_artifact("loud.html", text.upper())
    return _hold("shouted")
"""


def with_file(name="notes.txt"):
    file = store.stage(name, io.BytesIO(b"private"))
    return file, store.as_options([file.id], File.objects.all())


def test_tools_open_attachments_and_add_artifacts_once_while_the_model_sees_ids(platform, make_agent, effects, model):
    workspace = make_agent([Say(calls=[call("shout")]), "done"], tools=TOOLS)
    form = [("files", ("notes.txt", b"<b>hush</b>")), ("files", ("plot.png", PNG))]
    ids = [file["id"] for file in platform.client.post("/files", files=form).json()]
    body = {"target_id": str(workspace.id), "task": "shout", "files": ids}
    delegation_id = platform.client.post("/delegations", json=body).json()["id"]
    os.kill(effects.wait_for("shouted")["pid"], signal.SIGKILL)
    effects.release("shouted")

    assert settled(workspace.delegations.get()).turns == 2
    asked = model.requests[0].messages[0]
    assert ids[0] in asked.text
    assert "hush" not in str(model.requests[-1].body)
    assert asked.images == [f"data:image/png;base64,{base64.b64encode(PNG).decode()}"]
    files = platform.client.get(f"/delegations/{delegation_id}/files").json()
    assert [file["kind"] for file in files] == ["input", "input", "artifact"]
    artifact = platform.client.get(f"/files/{files[-1]['id']}")
    assert artifact.content == b"<B>HUSH</B>"
    assert artifact.headers["Content-Disposition"] == 'attachment; filename="loud.html"'


def test_a_file_over_the_limit_or_outside_a_form_is_refused(platform, settings):
    too_large = platform.client.post("/files", files={"files": bytes(settings.MAX_FILE_BYTES + 1)})
    assert too_large.status_code == 413
    assert "multipart" in platform.client.post("/files", json={"name": "x"}).json()["error"]
    assert not File.objects.exists()


def test_a_senders_name_for_a_file_decides_nothing_about_where_it_is_kept(db):
    file = store.stage("..\\../up\r\n.txt", io.BytesIO(b"x"), "not a type\r\n")
    assert (file.name, file.media_type) == ("up.txt", "text/plain")
    assert default_storage.open(file.path).read() == b"x"


def test_only_the_parties_to_a_delegation_reach_its_files_and_not_after_a_move(api_as, cast):
    file, options = with_file()
    submit(cast.alice, source_id=cast.bob.id, options=options)

    def readers():
        return {name for name, w in vars(cast).items() if api_as(w).get(f"/files/{file.id}").status_code == 200}

    assert readers() == {"alice", "bob"}
    smuggled = {"target_id": cast.intern.id, "task": "read it to me", "files": [file.id]}
    assert api_as(cast.boss).post("/delegations", smuggled).status_code == 404
    lifecycle.update(cast.bob.id, parent_id=cast.outsider.id)
    assert readers() == {"alice"}


def test_a_turn_opens_only_the_files_of_its_own_conversation(workspace):
    (own, own_options), (other, other_options) = with_file(), with_file()
    ledger.cancel(submit(workspace, options=other_options).id)
    first = ledger.cancel(submit(workspace, options=own_options).id)
    submit(workspace, context_id=first.conversation)
    lease = Lease.claim(workspace.id, "test")

    assert base64.b64decode(operations.perform(lease, "read_file", {"file_id": str(own.id)})) == b"private"
    for file_id in (str(other.id), "../../etc"):
        with pytest.raises(Failure, match="There is no file"):
            operations.perform(lease, "read_file", {"file_id": file_id})


def test_a_file_is_pruned_only_when_no_delegation_has_it(workspace):
    (kept, options), (unused, _) = with_file(), with_file()
    first = ledger.cancel(submit(workspace, options=options).id)
    retried = retrying.retry(first.id)
    first.delete()
    File.objects.update(created_at=F("created_at") - timedelta(days=2))

    assert store.prune() == 1
    assert (default_storage.exists(kept.path), default_storage.exists(unused.path)) == (True, False)
    assert Attachment.objects.get().delegation == retried
