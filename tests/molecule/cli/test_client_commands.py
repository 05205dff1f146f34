import json
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner
from django.conf import settings

from delegations import ledger
from delegations.executors.watchdog import sweeper
from delegations.features import retrying
from delegations.ledger import status
from delegations.models import Delegation, Status
from molecule.cli import following, main
from molecule.cli.client import Client
from molecule_runtime.scripted import Say, ScriptedModel, call
from tests.harness import wait_until
from tests.harness.cast import create_workspace
from workspaces.state import status as workspace_status


def invoke(*arguments, stdin=None, **env):
    env = {"NO_PROXY": "*", "COLUMNS": "200"} | env
    return CliRunner().invoke(main, list(map(str, arguments)), input=stdin, env=env, catch_exceptions=False)


@pytest.fixture
def molecule(platform):
    return lambda *arguments, **options: invoke(*arguments, **{"PLATFORM_URL": platform.url} | options)


def make_stuck(workspace, key=""):
    """On a paused workspace, so that no worker takes it meanwhile."""
    workspace_status.pause(workspace.id)
    delegation, _ = ledger.submit(target_id=workspace.id, task="Hard", idempotency_key=key)
    status.move(delegation.id, Status.IN_PROGRESS, "started")
    return status.move(delegation.id, Status.STUCK, "no progress in three turns")


def test_send_prints_the_answer_alone_by_name_or_id(molecule):
    parrot = create_workspace("Parrot")
    for name in ("Parrot", "parrot", parrot.id):
        done = molecule("send", name, "[bold]héllo[/] \u2028 :smile:")
        assert (done.exit_code, done.stdout) == (0, "[bold]héllo[/] \u2028 :smile:\n")


def test_send_reads_standard_input_and_prints_json(molecule):
    create_workspace("parrot")
    done = molecule("send", "parrot", "-", "--json", "--context", "chat", stdin=b"not utf-8: \xff")
    delegation = json.loads(done.output)
    assert (delegation["result"], delegation["context_id"]) == ("not utf-8: \ufffd", "chat")


def test_send_shows_each_step_once_and_as_plain_text(molecule):
    with ScriptedModel([Say("\x1b[2JLooking", calls=[call("no_such_tool")]), "Found"]) as model:
        create_workspace("agent", runtime="builtin", model="openai:any", secrets=model.env)
        done = molecule("send", "agent", "Look")
    assert done.stdout == "Found\n"
    assert len([line for line in done.stderr.splitlines() if line.startswith("  ")]) == 3
    assert "no_such_tool" in done.stderr
    assert "\x1b" not in done.stderr


def test_send_with_the_same_key_makes_no_second_delegation(molecule):
    create_workspace("parrot")
    assert [molecule("send", "parrot", "once", "--key", "k").stdout for _ in range(2)] == ["once\n"] * 2
    assert Delegation.objects.count() == 1


def test_send_warns_when_its_key_was_used_for_another_task(molecule):
    create_workspace("parrot")
    same, again, other = (molecule("send", "parrot", text, "--key", "k") for text in ("one", "one", "two"))
    assert ["was not taken" in done.stderr for done in (same, again, other)] == [False, False, True]


def test_send_says_at_once_what_its_work_waits_for(molecule):
    create_workspace("agent", runtime="builtin", model="openai:any")
    for verb in ("is stuck", "is held"):
        done = molecule("send", "agent", "Work")
        last = done.stderr.splitlines()[-1]
        assert (done.exit_code, verb in last, "OPENAI_API_KEY" in last) == (1, True, True)


def test_send_fails_with_the_error_of_the_agent(molecule):
    script = {"command": "sh", "args": ["-c", "echo out of paper >&2; exit 3"]}
    create_workspace("printer", runtime="command", runtime_config=script)
    done = molecule("send", "printer", "Print")
    assert (done.exit_code, done.stdout) == (1, "")
    assert "out of paper" in done.stderr
    done = molecule("send", "printer", "Print", "--json")
    assert (done.exit_code, json.loads(done.stdout)["status"]) == (1, "failed")


def test_send_fails_when_the_work_is_stuck_and_follows_it_once_it_is_retried(molecule):
    parrot = create_workspace("parrot")
    stuck = make_stuck(parrot, key="k")
    done = molecule("send", "parrot", "Hard", "--key", "k")
    assert done.exit_code == 1
    assert "is stuck: no progress in three turns" in done.stderr

    retrying.retry(stuck.id)
    workspace_status.resume(parrot.id)
    assert molecule("send", "parrot", "Hard", "--key", "k").stdout == "Hard\n"


def test_send_waits_for_a_paused_workspace_and_fails_when_cancelled(molecule):
    workspace_status.pause(create_workspace("parrot").id)
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(molecule, "send", "parrot", "Later")
        ledger.cancel(wait_until(Delegation.objects.first).id)
    assert sending.result().exit_code == 1
    assert "is paused" in sending.result().stderr
    assert "was cancelled" in sending.result().stderr


def test_send_refuses_a_name_that_is_unknown_or_shared(molecule):
    twins = [create_workspace("twin", create_workspace(parent)) for parent in ("left", "right")]
    shared, unknown = molecule("send", "twin", "Hi"), molecule("send", "nobody", "Hi")
    assert (shared.exit_code, unknown.exit_code) == (1, 1)
    assert all(str(twin.id) in shared.stderr for twin in twins)
    assert "No workspace is named 'nobody'" in unknown.stderr
    assert not Delegation.objects.exists()


def test_send_passes_on_a_refusal(molecule):
    create_workspace("parrot")
    done = molecule("send", "parrot", "x" * 2 * settings.MAX_REQUEST_BYTES)
    assert done.exit_code == 1
    assert "larger" in done.stderr or "bytes" in done.stderr


def test_status_names_whatever_needs_a_person(molecule):
    boss = create_workspace("boss")
    create_workspace("keyless", runtime="builtin", model="openai:any")
    stuck = make_stuck(create_workspace("[red]helper", boss))
    shown = molecule("status").stdout
    assert shown.index("boss") < shown.index("  [red]") < shown.index("keyless")
    assert "1 stuck" in shown
    needs = shown.partition("Needs a person:")[2]
    assert "OPENAI_API_KEY" in needs
    assert f"{stuck.id} of [red]" in needs
    assert "no progress in three turns" in needs

    report = json.loads(molecule("status", "--json").stdout)
    assert (len(report["workspaces"]), report["delegations"]["stuck"]) == (3, 1)
    needs = {group["kind"]: [need["id"] for need in group["needs"]] for group in report["attention"]["groups"]}
    assert needs["stuck"] == [str(stuck.id)]


def test_status_of_a_healthy_platform_asks_for_nobody(molecule):
    sweeper.sweep()  # the record of the one at start-up was cleared with the other rows
    wait_until(lambda: "Nothing needs a person" in molecule("status").stdout)


def test_lists_are_read_to_their_last_page(platform):
    names = [create_workspace(f"agent {n}").name for n in range(5)]
    client = Client(platform.url, settings.ADMIN_TOKEN, local=True)
    assert [workspace["name"] for workspace in client.pages("/workspaces", limit=2)] == names


@pytest.mark.parametrize(
    ("env", "cause"),
    [
        ({"ADMIN_TOKEN": "wrong"}, "does not accept this ADMIN_TOKEN"),
        ({"ADMIN_TOKEN": None}, "ADMIN_TOKEN must be set too"),
        ({"PLATFORM_URL": "no-scheme"}, "must be an http:// or https:// address"),
        ({"PLATFORM_URL": None}, "No stack is running"),
    ],
)
def test_a_client_that_is_set_up_wrongly_names_the_cause(molecule, env, cause):
    done = molecule("status", **env)
    assert done.exit_code == 1
    assert cause in done.stderr


def test_following_gives_up_on_a_platform_that_stays_away(monkeypatch, capsys):
    monkeypatch.setattr(following, "GIVE_UP_AFTER_S", 0)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        client = Client(f"http://127.0.0.1:{deaf.getsockname()[1]}", "token", local=True)
        with pytest.raises(following.Unavailable, match="Cannot reach the platform"):
            following.follow(client, "any", print)
    assert capsys.readouterr().err.count("Trying again") == 1
