import os
import random
import shutil
from contextlib import ExitStack
from urllib.parse import quote

import pytest
from asgiref.sync import async_to_sync

from molecule_runtime.kernel import Reason, transcript
from molecule_runtime.workdir.nodes import Node, chunk_id
from tests.harness.cast import create_workspace
from tests.harness.writing import Writing

FOLDER, LINK = Node("folder", 0o755), Node("link", 0o777, target="a.txt")


@async_to_sync
async def body(response):
    assert response.status_code == 200, response.content
    return b"".join([piece async for piece in response])


@pytest.fixture
def turn(workspace):
    turn = Writing(workspace)
    turn.write({"a.txt": b"one", "old": b"", "src": FOLDER, "node_modules": Node("left_out")})
    turn.write({"a.txt": b"two!", "old": None, "link": LINK, "src": FOLDER._replace(modified=5)})
    turn.say("done")
    turn.url = f"/delegations/{turn.delegation.id}/workdir"
    return turn


def test_files_are_listed_and_served_as_of_any_step(api, turn):
    def listed(query=""):
        return [(file["path"], file["kind"], file["size"]) for file in api.get(turn.url + query).json()]

    assert listed() == listed("?step=4") == [("a.txt", "file", 4), ("link", "link", 0), ("src", "folder", 0)]
    assert listed("?step=2") == listed("?step=3") == [("a.txt", "file", 3), ("old", "file", 0), ("src", "folder", 0)]
    assert listed("?step=0") == listed("?step=1") == []
    assert listed("?kind=left_out") == [("node_modules", "left_out", 0)]
    assert [body(api.get(file["url"])) for file in api.get(f"{turn.url}?step=2&kind=file").json()] == [b"one", b""]
    assert api.get(f"{turn.url}?step=6").json() == {"error": "step: This delegation has finished only 5 steps."}

    latest = api.get(f"{turn.url}/a.txt")
    assert body(latest) == b"two!"
    assert (latest["Content-Type"], latest["Content-Security-Policy"]) == ("application/octet-stream", "sandbox")
    assert latest["Content-Disposition"] == 'attachment; filename="a.txt"'


def test_only_a_file_has_bytes(api, turn):
    for path, words in [("link", "not followed"), ("src", "a folder"), ("old", "no file"), ("../a.txt", "no file")]:
        answer = api.get(f"{turn.url}/{path}")
        assert (answer.status_code, words in answer.json()["error"]) == (404, True)


def test_each_step_s_changes_are_listed_in_pages(api, turn):
    turn.add(transcript.State(data={}))
    turn.store({"late": b"x"})
    changes, url = [], f"{turn.url}-changes?limit=2"
    while url:
        page = api.get(url)
        changes += [(each["step"], each["change"], each["path"]) for each in page.json()]
        url = page.get("Link", "").partition(">")[0][1:]
    assert changes == [
        *((2, "added", path) for path in ("a.txt", "old", "src")),
        *((4, "changed", "a.txt"), (4, "added", "link"), (4, "deleted", "old"), (5, "added", "late")),
    ]
    assert [len(api.get(f"{turn.url}-changes?step={step}").json()) for step in range(6)] == [0, 0, 3, 0, 3, 1]


def test_a_delegation_shows_what_it_found_and_not_what_later_work_did(api, workspace, turn):
    turn.end(Reason.OK)
    later = Writing(workspace)
    later.write({"a.txt": b"three"})
    assert body(api.get(f"{turn.url}/a.txt")) == b"two!"
    assert body(api.get(f"/delegations/{later.delegation.id}/workdir/a.txt?step=0")) == b"two!"


def test_only_the_admin_and_the_target_may_read(cast, api_as):
    turn = Writing(cast.alice, source_id=cast.boss.id)
    turn.write({"a": b"private"})
    for path in ("workdir", "workdir/a", "workdir-changes"):
        url = f"/delegations/{turn.delegation.id}/{path}"
        assert [api_as(who).get(url).status_code for who in (cast.alice, cast.boss, cast.bob)] == [200, 403, 404]


def test_bytes_that_are_lost_or_out_of_reach_are_an_error_and_no_short_file(api, workspace, settings, tmp_path):
    settings.MEDIA_ROOT = tmp_path
    turn = Writing(workspace)
    turn.write({"a": b"bytes"})
    url = f"/delegations/{turn.delegation.id}/workdir/a"
    shutil.rmtree(tmp_path / "workdirs")
    assert "not in storage" in api.get(url).json()["error"]
    (tmp_path / "workdirs").touch()
    answer = api.get(url)
    assert (answer.status_code, answer.json()["error"]) == (503, "Storage is unavailable; try again shortly.")


def test_odd_names_are_fetched_by_their_url(platform):
    plain = ["a b", "100%", "%41", "line\nbreak\n", 'q"?#;', "ünï/雪", "back\\slash", "\ufffd"]
    names = [*plain, os.fsdecode(b"\xff"), os.fsdecode(b"\xfe")]
    turn = Writing(create_workspace())
    turn.write({name: os.fsencode(name) for name in names})
    url = f"/delegations/{turn.delegation.id}/workdir"
    listed = platform.client.get(url).json()
    assert {platform.client.get(file["url"]).content: file["path"] for file in listed} == {
        os.fsencode(name): os.fsencode(name).decode(errors="replace") for name in names
    }
    assert [platform.client.get(f"{url}/{quote(name)}").text for name in plain] == plain


def test_large_files_stream_whole_and_hold_no_connection(platform, settings):
    content = random.Random(1).randbytes(2**20) * 20 + b"end"
    turn = Writing(create_workspace())
    turn.write({"big": content})
    url = f"/delegations/{turn.delegation.id}/workdir/big"
    with ExitStack() as unread:
        for _ in range(settings.DATABASES["default"]["OPTIONS"]["pool"]["max_size"] + 1):
            assert unread.enter_context(platform.client.stream("GET", url)).status_code == 200
        assert chunk_id(platform.client.get(url).content) == chunk_id(content)
