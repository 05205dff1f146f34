"""`W/a2a` in raw JSON. No worker runs, so the tests end the work themselves."""

import base64
import uuid
from datetime import timedelta

import pytest
from a2a.compat.v0_3.types import Task
from a2a.types import StreamResponse
from django.db.models.functions import Now
from google.protobuf.json_format import ParseDict

from delegations.features.approvals import questions
from delegations.features.files import store
from delegations.features.webhooks import outbox
from delegations.ledger import status
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.models import Delegation, Outcome, PushConfig, Status
from molecule_runtime.kernel.ending import Ending, Reason
from tests.delegations.executors.external.kit import call, drain, external, message, now, polling, rpc, send
from tests.harness.agents import submit
from tests.harness.cast import Api, create_workspace
from workspaces.agents import registry

pytestmark = pytest.mark.django_db
NEW = {"A2A-Version": "1.0"}


def work(workspace, reason=Reason.OK, question="", **ending):
    lease = Lease.claim(workspace.id, "test")
    if question:
        questions.ask(lease.delegation.id, question)
    end_turn(lease.delegation.id, lease.number, Ending(reason=reason, **ending))


def state(api, workspace, task_id):
    return call(api, workspace, "tasks/get", id=task_id)["result"]["status"]["state"]


def test_a_message_is_a_delegation_from_its_sender(cast, api_as):
    alice = api_as(cast.alice)
    sent = send(alice, cast.bob, "add these", contextId="chat")["result"]
    row = Delegation.objects.get(pk=sent["id"])
    assert (sent["status"]["state"], sent["contextId"]) == ("submitted", "chat")
    assert (row.source, row.task) == (cast.alice, "add these")

    work(cast.bob, result="3")
    done = call(alice, cast.bob, "tasks/get", id=sent["id"])["result"]
    assert (done["status"]["state"], done["artifacts"][0]["parts"]) == ("completed", [{"kind": "text", "text": "3"}])
    assert done["history"][0]["parts"][0]["text"] == "add these"


def test_a_repeated_message_is_the_same_task_but_a_reused_id_is_not(api, workspace):
    ids = [send(api, workspace, text, messageId="1")["result"]["id"] for text in ("a", "a", "b")]
    assert ids[0] == ids[1] != ids[2]


def test_the_tree_decides_who_may_send_see_and_cancel(cast, api_as):
    task_id = send(api_as(cast.alice), cast.bob, "private")["result"]["id"]
    boss, bob = api_as(cast.boss), api_as(cast.bob)
    assert api_as(cast.intern).post(f"/workspaces/{cast.bob.id}/a2a", {"type": "hello"}).status_code == 403
    assert call(boss, cast.bob, "tasks/get", id=task_id)["error"]["code"] == -32001
    assert call(boss, cast.bob, "ListTasks", NEW)["result"]["tasks"] == []
    assert call(api_as(cast.alice), cast.intern, "tasks/get", id=task_id)["error"]["code"] == -32001
    assert "Only whoever asked" in call(bob, cast.bob, "tasks/cancel", id=task_id)["error"]
    assert state(bob, cast.bob, task_id) == "submitted"


@pytest.mark.parametrize("when", ["queued", "running", "waiting for input"])
def test_a_cancel_writes_a_final_state(api, workspace, when):
    task_id = send(api, workspace, "work")["result"]["id"]
    if when == "running":
        Lease.claim(workspace.id, "test")
    elif when == "waiting for input":
        work(workspace, Reason.WAITING, question="Which?")
    for _ in range(2):
        assert call(api, workspace, "tasks/cancel", id=task_id)["result"]["status"]["state"] == "canceled"
    assert Delegation.objects.get().status == "cancelled"


def test_a_completed_task_stays_completed(api, workspace):
    task_id = send(api, workspace, "work")["result"]["id"]
    work(workspace)
    assert call(api, workspace, "tasks/cancel", id=task_id)["error"]["code"] == -32002
    assert send(api, workspace, "more", taskId=task_id)["error"]["code"] == -32004
    assert call(api, workspace, "SubscribeToTask", NEW, id=task_id)["error"]["code"] == -32004
    assert state(api, workspace, task_id) == "completed"


def test_a_repeated_answer_does_not_answer_the_next_question(api, workspace):
    task_id = send(api, workspace, "book it")["result"]["id"]
    for question in ("Which day?", "Which hotel?"):
        work(workspace, Reason.WAITING, question=question)
        answered = send(api, workspace, "Monday", taskId=task_id, messageId="answer")["result"]
    assert answered["status"]["state"] == "input-required"
    said = [said["parts"][0]["text"] for said in answered["history"]]
    assert said == ["book it", "Which day?", "Monday", "Which hotel?"]


def test_a_stuck_task_says_so_and_a_message_retries_it(api, workspace):
    row = submit(workspace)
    Lease.claim(workspace.id, "test")
    status.move(row.id, Status.STUCK, "no heartbeat", turn=1)
    stuck = call(api, workspace, "tasks/get", id=str(row.id))["result"]["status"]
    assert (stuck["state"], "no heartbeat" in stuck["message"]["parts"][0]["text"]) == ("input-required", True)
    assert send(api, workspace, "again", taskId=str(row.id))["result"]["status"]["state"] == "working"


@pytest.mark.parametrize(
    ("method", "version"), [("SendMessage", "2.0"), ("message/send", "0.1"), ("message/send", "1.0"), ("GetTask", "")]
)
def test_a_wrong_version_gets_the_protocols_error(api, workspace, method, version):
    error = call(api, workspace, method, {"A2A-Version": version}, id="x")["error"]
    assert (error["code"], error["data"][0]["reason"]) == (-32009, "VERSION_NOT_SUPPORTED")
    assert "version" in error["message"]


@pytest.mark.parametrize(
    ("body", "code"),
    [
        (b'{"jsonrpc": ', -32700),
        ([], -32600),
        ({"jsonrpc": "1.0", "method": "tasks/get"}, -32600),
        ({"method": "tasks/make"}, -32601),
        ({}, -32602),
        ({"params": {"message": {"parts": []}}}, -32602),
        ({"params": {"message": {"parts": [7]}}}, -32602),
        ({"params": {"message": message(" ")}}, -32602),
        ({"params": {"message": message("a", contextId="x" * 300)}}, -32602),
        ({"params": {"message": message("a"), "expires_in_seconds": "soon"}}, -32602),
        ({"params": {"message": message("a", taskId="nonsense")}}, -32001),
    ],
)
def test_a_bad_request_gets_its_code_and_makes_no_work(api, workspace, body, code):
    assert api.post(f"/workspaces/{workspace.id}/a2a", body).json()["error"]["code"] == code
    assert not Delegation.objects.exists()


def test_a_full_queue_is_429(api, workspace, settings):
    settings.MAX_QUEUED = 1
    submit(workspace)
    assert api.post(f"/workspaces/{workspace.id}/a2a", {"message": "one more"}).status_code == 429


@pytest.mark.parametrize(
    ("body", "task"),
    [
        ({"method": "message/send", "params": {"message": {"parts": [{"type": "text", "text": "hi"}]}}}, "hi"),
        ({"jsonrpc": "2.0", "method": "message/send", "params": {"message": {"role": "user", "content": "hi"}}}, "hi"),
        ({"params": {"message": {"content": ["a", {"type": "text", "text": "b\x00"}]}}}, "a\nb\ufffd"),
        ({"type": "report", "payload": {"n": 1}}, '{"payload": {"n": 1}, "type": "report"}'),
    ],
)
def test_the_existing_platforms_bodies_are_read(api, body, task):
    answer = api.post(f"/workspaces/{polling().id}/a2a", body).json()
    assert Delegation.objects.get(pk=answer["queue_id"]).task == task
    assert (answer["status"], answer["delivery_mode"], "parts" in answer["result"]) == ("queued", "poll", False)


def test_a_blocking_send_gives_up_waiting_but_not_the_work(api, workspace, settings):
    settings.A2A_BLOCK_S = 0.05
    answer = call(api, workspace, "message/send", message=message("slow"), expires_in_seconds=90)
    path = f"/workspaces/{workspace.id}/a2a/queue/"
    assert api.get(path + answer["queue_id"]).json()["status"] == "queued"
    assert Delegation.objects.get().time_allowed == timedelta(seconds=90)

    work(workspace, result="at last")
    item = api.get(path + answer["queue_id"]).json()
    assert (item["status"], item["attempts"]) == ("completed", 1)
    assert item["response_body"]["result"]["parts"][0]["text"] == "at last"
    assert api.get(path + str(uuid.uuid4())).json()["retryable"] is True


def test_only_stale_work_that_has_not_begun_is_dropped(api, cast):
    stale, begun, elsewhere = submit(cast.bob), submit(cast.bob), submit(cast.alice)
    Delegation.objects.update(queued_at=Now() - timedelta(minutes=61))
    Delegation.objects.filter(pk=begun.pk).update(checkpoint={"steps": 2})
    fresh = submit(cast.bob)
    assert api.post(f"/admin/a2a-queue/drop-stale?workspace_id={cast.bob.id}").json() == {"dropped": 1}
    assert api.get(f"/workspaces/{cast.bob.id}/a2a/queue/{stale.id}").json()["status"] == "dropped"
    assert {now(row).status for row in (begun, elsewhere, fresh)} == {"queued"}


def test_tasks_are_listed_by_page_state_and_context(api, workspace):
    first, second, third = (submit(workspace) for _ in range(3))
    status.move(first.id, Outcome.CANCELLED, "no longer")

    def listed(**params):
        page = call(api, workspace, "ListTasks", NEW, **params)["result"]
        return [uuid.UUID(task["id"]) for task in page["tasks"]], page["nextPageToken"], page["totalSize"]

    ids, token, total = listed(pageSize=2)
    assert (ids, total) == ([first.id, third.id], 3)
    assert listed(pageSize=2, pageToken=token) == ([second.id], "", 3)
    assert listed(status="TASK_STATE_CANCELED")[0] == [first.id]
    assert listed(contextId=str(second.id))[0] == [second.id]
    assert call(api, workspace, "ListTasks", NEW, pageToken="x")["error"]["code"] == -32602


def test_an_external_agents_card_has_its_words_and_our_address(api):
    agent = polling()
    registry.update_card(agent.id, card={"name": "Laptop", "url": "http://127.0.0.1:1", "skills": ["review", 7, {}]})
    card = api.get(f"/workspaces/{agent.id}/.well-known/agent-card.json").json()
    assert (card["name"], [skill["id"] for skill in card["skills"]]) == ("Laptop", ["review"])
    assert {card["url"], *(face["url"] for face in card["supportedInterfaces"])} == {
        f"http://testserver/workspaces/{agent.id}/a2a"
    }


@pytest.mark.parametrize("end", ["", "/"])
def test_the_paths_that_clients_build_from_an_agents_url_are_answered_without_a_redirect(api, workspace, end):
    own = f"/workspaces/{workspace.id}"
    for url in (own, f"{own}/", f"{own}/a2a", f"{own}/a2a/"):
        assert api.get(f"{url}/.well-known/agent-card.json{end}").json()["url"] == f"http://testserver{own}/a2a"
    asked = {"jsonrpc": "2.0", "id": 1, "method": "tasks/get", "params": {"id": "x"}}
    assert api.post(f"{own}/a2a{end}", asked).json()["error"]["code"] == -32001
    assert api.post(f"{own}/mcp{end}", {"id": 1, "method": "ping"}).json()["result"] == {}
    assert {Api().post(f"{own}/{door}{end}", asked).status_code for door in ("a2a", "mcp")} == {401}


def test_a_card_is_cached_by_its_reader_alone_until_it_changes(api):
    agent = polling()
    path = f"/workspaces/{agent.id}/.well-known/agent-card.json"
    first = api.get(path)
    known = {"If-None-Match": f'"other", W/{first["ETag"]}'}
    again = api.get(path, headers=known)
    assert (again.status_code, again.content, again["ETag"]) == (304, b"", first["ETag"])
    for answer in (first, again):
        assert (answer["Cache-Control"], answer["Vary"]) == ("private, max-age=60", "Authorization")
    assert Api().get(path, headers=known).status_code == 401
    registry.update_card(agent.id, card={"name": "Renamed"})
    assert api.get(path, headers=known).json()["name"] == "Renamed"


def test_a_body_that_is_not_json_is_refused_for_its_content_type(api, workspace):
    error = api.post(f"/workspaces/{workspace.id}/a2a", "<task/>", content_type="text/xml").json()["error"]
    assert (error["code"], error["data"][0]["reason"]) == (-32005, "CONTENT_TYPE_NOT_SUPPORTED")


def test_a_part_with_no_content_is_refused_and_not_dropped(api, workspace):
    said = {"messageId": "m", "role": "ROLE_USER", "parts": [{"text": "See:"}, {"file": {"bytes": "eA=="}}]}
    assert "one of text, raw" in call(api, workspace, "SendMessage", NEW, message=said)["error"]["message"]


def test_no_push_config_can_be_touched_when_the_capability_is_off(api, tmp_path):
    (tmp_path / "config.yaml").write_text("runtime: echo\na2a: {push_notifications: false}")
    quiet = create_workspace("quiet", config_path=str(tmp_path))
    config = {"taskId": str(submit(quiet).id), "id": "c", "url": "http://127.0.0.1:1"}
    for method in ("Create{}", "Get{}", "List{}s", "Delete{}"):
        assert call(api, quiet, method.format("TaskPushNotificationConfig"), NEW, **config)["error"]["code"] == -32003


def test_push_configs_with_no_id_stay_apart_and_a_deleted_one_is_sent_nothing_more(api, workspace, serve):
    kept, deleted, task = serve(lambda _: {}), serve(lambda _: {}), {"taskId": str(submit(workspace).id)}
    for receiver in (kept, deleted, deleted):
        config = call(api, workspace, "CreateTaskPushNotificationConfig", NEW, **task, url=receiver.url)["result"]
    assert PushConfig.objects.count() == 2
    work(workspace, result="done")
    call(api, workspace, "DeleteTaskPushNotificationConfig", NEW, **task, id=config["id"])
    outbox.send_due()
    assert (len(kept.requests), deleted.requests) == (1, [])


def file_part(**file):
    return {"kind": "file", "file": file}


def test_data_and_files_reach_an_external_agent_and_its_files_come_back(api, serve):
    made = {"parts": [{"raw": base64.b64encode(b"a chart").decode(), "filename": "chart.png"}]}
    agent = serve(lambda _: rpc({"task": {"status": {"state": "TASK_STATE_COMPLETED"}, "artifacts": [made]}}))
    agent.pages["/b.csv"] = b"fetched"
    workspace, data = external(url=agent.url), {"kind": "data", "data": {"rows": 2}}
    parts = [
        data,
        file_part(name="a.txt", bytes=base64.b64encode(b"sent").decode()),
        file_part(uri=f"{agent.url}/b.csv"),
    ]
    task_id = send(api, workspace, "", parts=parts)["result"]["id"]
    drain(workspace)

    arrived, *files = agent.requests[0].params["message"]["parts"]
    contents = {part["file"]["name"]: base64.b64decode(part["file"]["bytes"]) for part in files}
    assert (arrived, contents) == (data, {"a.txt": b"sent", "b.csv": b"fetched"})
    file = call(api, workspace, "tasks/get", id=task_id)["result"]["artifacts"][0]["parts"][0]["file"]
    stored = store.artifacts_of(task_id).get()
    assert file == {"name": "chart.png", "mimeType": "image/png", "uri": f"http://testserver/files/{stored.id}"}
    assert stored.size == len(b"a chart")


def test_addresses_that_are_not_allowed_are_refused(api, workspace, serve, settings):
    agent = serve(dict)
    agent.pages["/a.txt"], settings.ALLOWED_NETWORKS = b"private", []
    by_file = send(api, workspace, "", parts=[file_part(uri=f"{agent.url}/a.txt")])
    told = {"blocking": False, "pushNotificationConfig": {"url": agent.url}}
    by_config = call(api, workspace, "message/send", message=message("hi"), configuration=told)
    assert all("MOLECULE_ALLOWED_NETWORKS" in answer["error"]["message"] for answer in (by_file, by_config))
    assert not Delegation.objects.exists()


def test_a_client_is_notified_in_its_version_each_time_the_task_comes_to_rest(api, workspace, serve):
    old, new, dropped = serve(lambda _: {}), serve(lambda _: {}), serve(lambda _: {})
    told = {"blocking": False, "pushNotificationConfig": {"url": old.url, "token": "old-token"}}
    task_id = call(api, workspace, "message/send", message=message("work"), configuration=told)["result"]["id"]
    work(workspace, Reason.WAITING, question="Which?")
    outbox.send_due()
    send(api, workspace, "That one.", taskId=task_id)
    credentials = {"scheme": "Bearer", "credentials": "new-token"}
    for name, url in (("new", new.url), ("dropped", dropped.url)):
        config = {"taskId": task_id, "id": name, "url": url, "authentication": credentials}
        assert call(api, workspace, "CreateTaskPushNotificationConfig", NEW, **config)["result"] == config
    call(api, workspace, "DeleteTaskPushNotificationConfig", NEW, taskId=task_id, id="dropped")
    listed = call(api, workspace, "ListTaskPushNotificationConfigs", NEW, taskId=task_id)["result"]["configs"]
    work(workspace, result="done")
    outbox.send_due()

    assert ([config["id"] for config in listed], dropped.requests) == ([task_id, "new"], [])
    assert [Task(**request.body).status.state.value for request in old.requests] == ["input-required", "completed"]
    assert old.requests[0].headers["X-A2A-Notification-Token"] == "old-token"
    [request] = new.requests
    assert ParseDict(request.body, StreamResponse()).task.artifacts[0].parts[0].text == "done"
    assert request.headers["Authorization"] == "Bearer new-token"
    assert "-token" not in str(list(PushConfig.objects.values()))
