"""Data parts, on their way between a client and an external agent. The tests play the worker."""

import json
from functools import reduce

import pytest

from delegations.executors.external import reports, tracking
from delegations.features import retrying
from delegations.models import Delegation
from molecule_runtime.kernel.ending import Ending, Reason
from tests.delegations.executors.external.kit import CARD_1_0, call, drain, external, now, polling, rpc, says, send
from tests.harness.agents import submit
from workspaces.agents import registry
from workspaces.setup import secrets

pytestmark = pytest.mark.django_db
NEW = {"A2A-Version": "1.0"}
DATA = {"data": {"count": 42}, "metadata": {"schema": "tally"}}
JSON = '{"count": 42}'


def task(*artifacts, state="completed", said=(), **more):
    status = {"state": state, "message": {"role": "agent", "parts": list(said)}}
    return rpc({"id": "theirs", "status": status, "artifacts": [{"parts": parts} for parts in artifacts], **more})


def seen(api, row):
    return call(api, row.target, "GetTask", NEW, id=str(row.id))["result"]


@pytest.fixture
def answered(serve):
    def answered(answer, **fields):
        row = submit(external(url=serve(lambda _: answer).url, **fields))
        drain(row.target)
        return now(row)

    return answered


@pytest.mark.parametrize(
    ("answer", "parts", "text"),
    [
        (
            rpc({"message": {"parts": [{"text": "Sum:", "data": None}, DATA]}}),
            [{"text": "Sum:"}, DATA],
            f"Sum:\n{JSON}",
        ),
        (task([{"kind": "data", **DATA}], said=[{"text": "Done."}]), [DATA], JSON),
        (task([{"text": "a"}, {"text": "b"}, DATA, DATA]), [{"text": "ab"}, DATA, DATA], f"ab\n{JSON}\n{JSON}"),
        (task([{"text": "a"}], said=[DATA]), [{"text": "a"}, DATA], f"a\n{JSON}"),
        (task(history=[{"role": "agent", "parts": [DATA]}]), [DATA], JSON),
        (task([DATA], state="failed"), [DATA], JSON),
        (task([{"data": {"value": [1]}, "metadata": {"data_part_compat": True}}]), [{"data": [1]}], "[1]"),
        (task([{"data": None}]), [{"data": None}], "null"),
    ],
)
def test_the_data_in_an_answer_is_kept_and_is_json_in_its_text(api, answered, answer, parts, text):
    row = answered(answer)
    [artifact] = seen(api, row)["artifacts"]
    assert (json.dumps(artifact["parts"], sort_keys=True), row.result) == (json.dumps(parts, sort_keys=True), text)


def nested(depth):
    return reduce(lambda inner, _: {"in": inner}, range(depth), 1)


def test_data_that_a2a_cannot_carry_is_kept_as_text(api, answered):
    for data in (float("nan"), 10**400, nested(25)):
        row = answered(task([{"data": data}]), name=f"agent {len(str(data))}")
        assert seen(api, row)["artifacts"][0]["parts"] == [{"text": json.dumps(data)}]
    assert seen(api, answered(task([{"data": nested(24)}])))["artifacts"][0]["parts"] == [{"data": nested(24)}]


@pytest.mark.parametrize("data", [{"key": "a-secret-value"}, {"a-secret-value": 1}])
def test_a_secret_in_data_is_not_stored(answered, data):
    secrets.store(None, {"KEY": "a-secret-value"})
    row = answered(task([{"data": data}]))
    assert (row.status, "a-secret-value" in f"{row.result} {row.options}") == ("completed", False)


def test_a_file_that_cannot_be_fetched_stays_a_link(api, answered, serve):
    link = {"url": f"{serve(dict).url}/gone.txt", "filename": "gone.txt", "mediaType": "text/plain"}
    row = answered(task([link]))
    assert (row.status, row.result, seen(api, row)["artifacts"][0]["parts"]) == ("completed", link["url"], [link])


def test_a_retry_does_not_show_the_data_of_the_try_before(api, answered):
    again = retrying.retry(answered(task([DATA])).id)
    Delegation.objects.filter(pk=again.id).update(status="in_progress", external=True, turns=1)
    reports.end(again.id, Ending(reason=Reason.OK, result="plain"))
    assert seen(api, again)["artifacts"][0]["parts"] == [{"text": "plain"}]


def test_a_question_and_its_answer_keep_their_data(api, serve):
    form, filled = {"data": {"fields": ["day"]}}, {"kind": "data", "data": {"day": 3}}
    answers = iter([task(state="working"), task(state="input-required", said=[form]), says("Booked.")])
    agent = serve(lambda _: next(answers))
    row = submit(external(url=agent.url))
    drain(row.target)
    tracking.check_on(row.id)
    assert seen(api, row)["status"]["message"]["parts"] == [form]

    send(api, row.target, "", parts=[filled], taskId=str(row.id))
    drain(row.target)
    assert agent.requests[-1].params["message"]["parts"] == [filled]
    assert [said["parts"] for said in seen(api, row)["history"][1:]] == [[form], [{"data": {"day": 3}}]]


def test_a_reply_takes_its_data_to_the_parent_in_either_dialect(cast, api_as):
    child, boss = polling("child", cast.boss), api_as(cast.boss)
    data = {"kind": "data", "data": {"value": [42]}, "metadata": {"data_part_compat": True}}
    task_id = send(boss, child, "count")["result"]["id"]
    drain(child)
    assert send(api_as(child), cast.boss, "", role="agent", parts=[data], taskId=task_id)["result"]["contextId"]
    assert call(boss, child, "tasks/get", id=task_id)["result"]["artifacts"][0]["parts"] == [data]
    item = boss.get(f"/workspaces/{child.id}/a2a/queue/{task_id}").json()
    assert item["response_body"]["result"]["parts"] == [{"kind": "text", "text": "[42]"}, data]


def test_an_agent_is_called_at_the_interface_that_its_card_names(serve):
    agent = serve(lambda _: says("Hello."))
    workspace = external(url=agent.url)
    others = [{"transport": "jsonrpc", "url": f"{agent.url}/rpc"}]
    old = {"name": "agent", "preferredTransport": "GRPC", "url": f"{agent.url}/grpc", "additionalInterfaces": others}
    new = CARD_1_0 | {"supportedInterfaces": [CARD_1_0["supportedInterfaces"][0] | {"tenant": "blue"}]}
    for card in (old, new):
        registry.update_card(workspace.id, card=card)
        submit(workspace)
        drain(workspace)
    assert [(sent.path, sent.params.get("tenant")) for sent in agent.requests] == [("/rpc", None), ("/", "blue")]
