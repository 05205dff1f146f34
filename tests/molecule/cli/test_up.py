import json
import os
import re
import signal
import socket
from urllib.parse import urlsplit

import httpx
import psutil
import pytest

from molecule.stack.servers import socket_folder
from molecule_runtime.scripted import Gate, Say, ScriptedModel
from tests.harness import alive, wait_until
from tests.harness.commands import Shell

slow = pytest.mark.slow


def the_one_sentence(done):
    assert done.returncode == 1
    [sentence] = done.stderr.splitlines()
    return sentence


def answers(up):
    try:
        return up.client.get("/workspaces").is_success
    except httpx.TransportError:
        return False


@pytest.mark.xdist_group("up")
class TestARunningStack:
    @pytest.fixture(scope="class")
    @classmethod
    def shell(cls, tmp_path_factory):
        shell = Shell(tmp_path_factory.mktemp("home"))
        for ours in ("scheduler", "workspaces"):
            (shell.home / f"{ours}.py").write_text("raise SystemExit('a file of the user was imported')")
        yield shell
        shell.close()

    @pytest.fixture(scope="class")
    @classmethod
    def up(cls, shell):
        return shell.up(shell.home / ".molecule")

    def test_the_login_that_it_prints_works(self, up):
        login = {"username": "admin", "password": re.search(r"password (\S+)", up.log)[1], "next": "/admin/"}
        with httpx.Client(base_url=up.url, trust_env=False, timeout=60) as browser:
            browser.get("/admin/login/")
            response = browser.post("/admin/login/", data=login | {"csrfmiddlewaretoken": browser.cookies["csrftoken"]})
            assert response.status_code == 302
            assert browser.get("/admin/").status_code == 200

    def test_its_data_is_closed_to_other_users(self, up):
        for path in (up.folder.path, up.folder.keys, up.folder.run / "stack.json", up.folder.postgres, up.folder.logs):
            assert path.stat().st_mode & 0o077 == 0, path

    def test_only_the_web_process_listens_on_a_port(self, up):
        sockets = [found for process in up.descendants() for found in process.net_connections()]
        assert {s.laddr for s in sockets if s.status == psutil.CONN_LISTEN} == {("127.0.0.1", urlsplit(up.url).port)}

    def test_a_second_up_on_the_same_data_says_so_and_harms_nothing(self, up, shell):
        assert "already running" in the_one_sentence(shell.run("up", "--port", urlsplit(up.url).port))
        assert up.folder.running()

    def test_commands_find_it_in_the_default_folder(self, up, shell):
        up.client.post("/workspaces", json={"name": "parrot", "runtime": "echo"}).raise_for_status()
        assert shell.run("send", "parrot", "hello").stdout == "hello\n"
        assert shell.run("manage", "shell", "-v0", "-c", "print(Workspace.objects.get())").stdout == "parrot\n"

    def test_a_child_that_dies_is_started_again(self, up):
        os.kill(up.pid_of("web"), signal.SIGKILL)
        wait_until(lambda: "web ended on signal 9" in up.log)
        wait_until(lambda: answers(up), timeout=60)

    def test_ctrl_c_leaves_nothing_running(self, up, shell):
        assert up.interrupt() == (0, [])
        assert "No stack is running" in the_one_sentence(shell.run("status"))


def test_a_taken_port_gets_one_sentence(shell):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"Port {port} on 127.0.0.1 is taken" in the_one_sentence(shell.run("up", "--port", port))


@pytest.mark.parametrize(
    ("arguments", "env", "cause"),
    [
        (["up", "--port", 0, "--data-dir", "a-file"], {}, "is not a folder"),
        (["up", "--port", 0, "--data-dir", "a-file/below"], {}, "Not a directory"),
        (["worker"], {}, "No stack is running"),
        (["worker"], {"DATABASE_URL": "postgresql:///x", "REDIS_URL": "unix:///x"}, "MOLECULE_SECRET_KEY is not set"),
        (["manage", "check"], {}, "is not the data folder of a stack"),
    ],
)
def test_a_command_that_cannot_start_names_the_cause(shell, arguments, env, cause):
    (shell.home / "a-file").touch()
    assert cause in the_one_sentence(shell.run(*arguments, **env))


def test_the_command_line_starts_without_django(shell):
    done = shell.run("--help", PYTHONPROFILEIMPORTTIME="1")
    assert "backup" in done.stdout
    assert not re.search(r"\| +(django|celery|psycopg)$", done.stderr, re.MULTILINE)


@slow
@pytest.mark.parametrize(("name", "scheme"), [("DATABASE_URL", "postgresql:///x?host="), ("REDIS_URL", "unix://")])
def test_a_server_that_is_not_there_gets_one_sentence(shell, servers, name, scheme):
    env = {"DATABASE_URL": servers.postgres.url, "REDIS_URL": servers.valkey.url, name: f"{scheme}{shell.home}/none"}
    assert f"Cannot use {name}" in the_one_sentence(shell.run("up", "--port", 0, **env))


@slow
def test_an_ordinary_user_in_an_awkward_path_loses_no_work_to_kills_and_restarts(shell):
    shell.ordinary_user = True
    data = shell.home / ("a long name, with spaces & 100% ünïcode " * 3) / "data"
    with ScriptedModel([Say("Done at last", gate=(gate := Gate()))]) as model:
        up = shell.up(data)
        port = urlsplit(up.url).port
        assert psutil.Process(up.pid).uids().effective != 0
        agent = {
            "name": "slow",
            "model": "openai:any",
            "secrets": model.env,
            "runtime_config": {"stop_grace_seconds": 1},
        }
        up.client.post("/workspaces", json=agent).raise_for_status()
        send = shell.start("send", "slow", "Take your time", "--json", "--data-dir", data)
        wait_until(lambda: gate.arrived == 1, timeout=60)

        up.kill_everything()
        up = shell.up(data, port=port)
        wait_until(lambda: gate.arrived == 2, timeout=60)

        for server in ("postgres", "valkey"):
            os.kill(up.pid_of(server), signal.SIGKILL)
        wait_until(lambda: up.log.count("Starting it again") >= 2)
        gate.open()
        assert send.wait(120) == 0
    assert json.loads(send.log[send.log.index("{") :])["result"] == "Done at last"
    assert up.interrupt(signal.SIGTERM) == (0, [])
    assert not socket_folder(up.folder.path).exists()


@slow
def test_stopping_hands_a_turn_to_a_worker_that_joins_later(shell, empty_database, servers):
    data = shell.home / "data"
    own = {"DATABASE_URL": empty_database, "REDIS_URL": f"{servers.valkey.url}?db=1", "ADMIN_TOKEN": "my-own-token"}
    with ScriptedModel([Say("Handed on", gate=(gate := Gate()))]) as model:
        up = shell.up(data, **own)
        assert not {"postgres", "valkey-server"} & {process.name() for process in up.descendants()}
        assert "my-own-token" not in up.log + up.folder.keys.read_text()
        agent = {
            "name": "slow",
            "model": "openai:any",
            "secrets": model.env,
            "runtime_config": {"stop_grace_seconds": 1},
        }
        target = up.client.post("/workspaces", json=agent).json()["id"]
        path = "/delegations/" + up.client.post("/delegations", json={"target_id": target, "task": "Go"}).json()["id"]
        wait_until(lambda: gate.arrived, timeout=60)
        assert up.interrupt() == (0, [])
        gate.open()

        up = shell.up(data, "--workers", 0, MOLECULE_LEASE_S="600", **own)
        assert up.client.get(path).json()["status"] == "queued"
        shell.start("worker", "--data-dir", data, "--concurrency", 2)
        assert up.client.get(path, params={"wait": 60}).json()["result"] == "Handed on"

    family = up.descendants()
    up.kill()
    wait_until(lambda: not any(map(alive, family)))
