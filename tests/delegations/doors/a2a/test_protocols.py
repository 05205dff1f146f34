"""Stock clients and servers against a running platform."""

import asyncio
import json
import subprocess
import uuid
from contextlib import aclosing
from functools import partial
from itertools import groupby

import httpx
import pytest
from a2a.client import A2ACardResolver, ClientConfig, ClientFactory
from a2a.types import a2a_pb2 as pb
from django.conf import settings

from delegations import ledger
from delegations.executors.external import replies
from delegations.features.a2a import v03
from delegations.features.approvals import questions
from delegations.ledger import status
from delegations.models import Delegation, Status
from molecule_runtime.scripted import Say, call
from scheduler import schedules
from tests.delegations.doors.a2a.stock import stock_server
from tests.delegations.executors.external.kit import external, message, polling
from tests.harness import wait_until
from tests.harness.agents import reaches, settled, submit
from tests.harness.cast import create_workspace


def with_the_official_client(platform, workspace, version, scenario):
    async def run():
        async with httpx.AsyncClient(headers=platform.client.headers, timeout=60, trust_env=False) as http:
            card = await A2ACardResolver(http, f"{platform.url}/workspaces/{workspace.id}").get_agent_card()
            assert card.security_schemes["bearer"].http_auth_security_scheme.scheme == "bearer"
            [face] = [face for face in card.supported_interfaces if face.protocol_version.startswith(version)]
            card.ClearField("supported_interfaces")
            card.supported_interfaces.append(face)
            await scenario(lambda **config: ClientFactory(ClientConfig(httpx_client=http, **config)).create(card))

    asyncio.run(run())


def saying(text, **ids):
    said = pb.Message(message_id=str(uuid.uuid4()), role=pb.ROLE_USER, parts=[pb.Part(text=text)], **ids)
    return pb.SendMessageRequest(message=said)


async def everything(responses):
    return [response async for response in responses]


@pytest.mark.parametrize("version", ["1.0", "0.3"])
def test_the_official_client_sends_streams_gets_and_cancels(platform, version):
    parrot, absent = create_workspace("parrot"), external()

    async def talk(client):
        [sent] = await everything(client(streaming=False).send_message(saying("hello")))
        assert (sent.task.status.state, sent.task.artifacts[0].parts[0].text) == (pb.TASK_STATE_COMPLETED, "hello")
        assert await client().get_task(pb.GetTaskRequest(id=sent.task.id)) == sent.task

        first, *_, made, last = await everything(client().send_message(saying("again")))
        assert first.task.status.state == pb.TASK_STATE_SUBMITTED
        assert made.artifact_update.artifact.parts[0].text == "again"
        assert last.status_update.status.state == pb.TASK_STATE_COMPLETED

    async def cancel(client):
        [sent] = await everything(client(streaming=False, polling=True).send_message(saying("never")))
        async with aclosing(client().subscribe(pb.SubscribeToTaskRequest(id=sent.task.id))) as updates:
            assert (await anext(updates)).task.id == sent.task.id
            cancelled = await client().cancel_task(pb.CancelTaskRequest(id=sent.task.id))
            [last] = await everything(updates)
        assert cancelled.status.state == last.status_update.status.state == pb.TASK_STATE_CANCELED

    with_the_official_client(platform, parrot, version, talk)
    with_the_official_client(platform, absent, version, cancel)


def rpc(method, **params):
    return {"jsonrpc": "2.0", "id": "r", "method": method, "params": params}


def streamed(response):
    return (json.loads(line[5:])["result"] for line in response.iter_lines() if line.startswith("data:"))


def test_a_raw_0_3_client_is_asked_for_input_and_gives_it(platform, make_agent):
    agent = make_agent([Say(calls=[call("request_input", question="Which day?")]), "Booked."])
    path = f"/workspaces/{agent.id}/a2a"
    with platform.client.stream("POST", path, json=rpc("message/stream", message=message("Book it."))) as response:
        task, *_, asked = streamed(response)
    assert (asked["status"]["state"], asked["final"]) == ("input-required", True)
    assert asked["status"]["message"]["parts"][0]["text"] == "Which day?"

    done = platform.client.post(path, json=rpc("message/send", message=message("Monday", taskId=task["id"]))).json()
    assert (done["result"]["status"]["state"], done["result"]["parts"][0]["text"]) == ("completed", "Booked.")
    assert Delegation.objects.get().entries.filter(kind="result", data__contains="Monday").exists()


def test_subscriptions_follow_a_task_through_its_questions_to_its_end(platform, make_agent):
    asks = [Say(calls=[call("request_input", question=question)]) for question in ("Which day?", "Which hotel?")]
    agent = make_agent([*asks, "Booked."])
    path, task_id = f"/workspaces/{agent.id}/a2a/", str(reaches(submit(agent), "waiting").id)
    follow = partial(platform.client.stream, "POST", path)
    with (
        follow(json=rpc("tasks/resubscribe", id=task_id)) as old,
        follow(json=rpc("SubscribeToTask", id=task_id), headers={"A2A-Version": "1.0"}) as new,
    ):
        old, new = streamed(old), streamed(new)
        assert (next(old)["status"]["state"], next(new)["task"]["id"]) == ("input-required", task_id)
        for answer in ("Monday", "The Ritz"):
            platform.client.post(path, json=rpc("message/send", message=message(answer, taskId=task_id)))
        *_, made, _ = old = list(old)
        new = [update["statusUpdate"]["status"] for update in new if "statusUpdate" in update]

    old = [update for update in old if "status" in update]
    states = [update["status"]["state"] for update in old]
    assert [state for state, _ in groupby(states)] == ["working", "input-required", "working", "completed"]
    assert [v03.state(status["state"]) for status in new] == states
    assert new[states.index("input-required")]["message"]["parts"] == [{"text": "Which hotel?"}]
    assert [update["final"] for update in old] == [state == "completed" for state in states]
    assert made["artifact"]["parts"][0]["text"] == "Booked."


def test_a_subscription_outlasts_a_stuck_task_and_streams_the_data_of_its_late_answer(platform):
    agent, data = polling(), [{"data": {"count": 42}}]
    row = reaches(submit(agent), "dispatched")
    asked = {"json": rpc("SubscribeToTask", id=str(row.id)), "headers": {"A2A-Version": "1.0"}}
    with platform.client.stream("POST", f"/workspaces/{agent.id}/a2a", **asked) as response:
        updates = streamed(response)
        next(updates)
        status.move(row.id, Status.STUCK, "no heartbeat")
        assert "Stuck: no heartbeat" in next(updates)["statusUpdate"]["status"]["message"]["parts"][0]["text"]
        replies.reply(agent, None, '{"count": 42}', row.id, parts=data)
        made, last = updates
    assert json.dumps(made["artifactUpdate"]["artifact"]["parts"]) == json.dumps(data)
    assert last["statusUpdate"]["status"]["state"] == "TASK_STATE_COMPLETED"


def test_the_stream_of_a_running_task_ends_with_its_cancel(platform, make_agent, effects):
    agent = make_agent([Say(calls=[call("hold", name="forever")]), "never"])
    path = f"/workspaces/{agent.id}/a2a"
    with platform.client.stream("POST", path, json=rpc("message/stream", message=message("Work."))) as response:
        updates = streamed(response)
        task = next(updates)
        effects.wait_for("forever")
        platform.client.post(path, json=rpc("tasks/cancel", id=task["id"]))
        assert list(updates)[-1]["status"]["state"] == "canceled"
    effects.release("forever")


@pytest.fixture
def shouter():
    with stock_server() as agent:
        yield agent


def test_a_stock_server_takes_a_cron_fire_and_a_delegation_from_a_managed_parent(platform, make_agent, shouter):
    boss = make_agent([Say(calls=[call("delegate_task", workspace="shouter", task="from the boss")]), "Told."])
    workspace = external("shouter", boss, url=shouter.url)
    assert platform.client.post("/registry/register", json={"id": str(workspace.id)}).is_success
    schedule = schedules.create(workspace.id, name="daily", cron_expr="0 0 1 1 *", prompt="from cron")
    type(schedule).objects.update(next_run_at=workspace.created_at)
    parent = settled(submit(boss))

    assert (parent.result, parent.children.get().result) == ("Told.", "FROM THE BOSS")
    assert settled(wait_until(workspace.delegations.filter(origin="schedule").first)).result == "FROM CRON"
    assert sorted(shouter.heard) == ["from cron", "from the boss"]


def test_a_stock_servers_question_is_answered_and_its_long_task_cancelled(platform, shouter):
    workspace = external(url=shouter.url, max_concurrent_tasks=2)
    asking, long = submit(workspace, "ask"), submit(workspace, "wait")
    assert questions.open_question(reaches(asking, "waiting").id).text == "Shout what?"
    questions.answer(asking.id, "this")
    assert settled(asking).result == "THIS"

    ledger.cancel(reaches(long, "in_progress").id)
    wait_until(lambda: shouter.cancelled)


def test_the_guides_flow_works_with_curl(platform, serve):
    def curl(method, path, token, body=None):
        command = ["curl", "-qfsS", "--noproxy", "*", "-X", method, platform.url + path]
        command += ["-H", f"Authorization: Bearer {token}", *(["-d", json.dumps(body)] if body else [])]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=60).stdout)

    admin, parent, url, moved = settings.ADMIN_TOKEN, create_workspace("parent"), serve(dict).url, serve(dict).url
    curl("PUT", "/settings/secrets", admin, {"key": "API_KEY", "value": "a-secret-value"})
    new = {"name": "laptop", "runtime": "external", "external": True, "url": url, "parent_id": str(parent.id)}
    me = {"workspace_id": curl("POST", "/workspaces", admin, new)["id"]}
    own = f"/workspaces/{me['workspace_id']}"
    card = {"name": "laptop", "description": "Reviews code.", "skills": ["review"], "url": url}
    token = curl("POST", "/registry/register", admin, me | card)["auth_token"]

    assert curl("GET", f"{own}/secrets", token) == {"API_KEY": "a-secret-value"}
    curl("POST", "/registry/heartbeat", token, me | {"status": "online", "task": "reviewing", "error_rate": 0.0})
    report = {"type": "status_report", "payload": {"reviewed": 3}}
    echoed = curl("POST", f"/workspaces/{parent.id}/a2a", token, report)["result"]["parts"][0]["text"]
    assert json.loads(echoed) == report
    assert parent.delegations.get().options["parts"] == [{"data": report}]
    curl("POST", "/registry/update-card", token, me | {"url": moved})
    seen = curl("GET", own, admin)
    assert (seen["status"], seen["current_task"], seen["url"]) == ("online", "reviewing", moved)
    assert curl("DELETE", own, admin)["status"] == "removed"
