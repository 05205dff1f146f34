import itertools
import json
import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from importlib.resources import files

import httpx
import jsonschema
import pytest
import yaml

from tests.harness import wait_until
from tests.harness.agents import TOOLS, uses
from tests.system.production.containers import FILE, KEYS, Compose

PLATFORM = ("web", "beat", "control", "worker")


def test_the_file_fits_the_compose_schema():
    schema = files("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json"
    jsonschema.validate(yaml.safe_load(FILE.read_text()), json.loads(schema.read_text()))


def test_no_key_or_password_has_a_default():
    assert set(re.findall(r"\$\{(\w*(?:PASSWORD|KEY|TOKEN))(..)", FILE.read_text())) == {(key, ":?") for key in KEYS}


@pytest.fixture
def compose(tmp_path):
    with closing(Compose(tmp_path, MOLECULE_WARM_RUNTIMES="echo")) as compose:
        yield compose
        for handle in compose.handles:
            print(f"Log of {handle.name}\n{handle.log[-3000:]}")


class Sender:
    """Keeps a few delegations open, and repeats a request that got no answer, as a client should."""

    def __init__(self, client, target_id):
        self.client, self.target_id = client, target_id
        self.results, self.enough = {}, threading.Event()

    def run(self):
        tasks = (f"task {number}" for number in itertools.count())
        while not self.enough.is_set():
            sent = {task: self.submit(task) for task in itertools.islice(tasks, 4)}
            self.results |= {task: self.result(id) for task, id in sent.items()}

    def submit(self, task):
        body = {"target_id": self.target_id, "task": task, "idempotency_key": task}
        return wait_until(lambda: self.ask("POST", "/delegations", json=body), 90)["id"]

    def result(self, id):
        def finished():
            row = self.ask("GET", f"/delegations/{id}?wait=1")
            return row and row["finished_at"] and row

        return wait_until(finished, 90)["result"]

    def ask(self, *request, **options):
        with suppress(httpx.TransportError):
            return self.client.request(*request, **options).raise_for_status().json()


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_its_commands_run_the_platform_and_a_rolling_restart_loses_nothing(compose, model, effects, tmp_path):
    for server in [compose.start("redis"), compose.start("postgres")]:
        server.wait_healthy()
    migrate = compose.start("migrate")
    assert migrate.wait(180) == 0, migrate.log
    old = {name: compose.start(name) for name in PLATFORM}
    for name in reversed(PLATFORM):
        old[name].wait_healthy()

    (scripts := tmp_path / "agent/skills/work/scripts").mkdir(parents=True)
    (scripts.parent / "SKILL.md").write_text("---\nname: work\ndescription: Does the work.\n---\nWork.")
    (scripts / "tools.py").write_text(TOOLS)
    (tmp_path / "agent/config.yaml").write_text("runtime: builtin\nskills: [work]\n")
    model.scripts["long"] = [uses("act", "before"), uses("hold_again", "across"), uses("act", "after"), "done"]
    agent = {
        "name": "long",
        "config_path": str(tmp_path / "agent"),
        "model": "openai:long",
        "secrets": {**model.env, "EFFECTS": str(effects.folder)},
        "runtime_config": {"stop_grace_seconds": 1},
    }
    echo = {"name": "echo", "runtime": "echo", "max_concurrent_tasks": 2}
    headers = {"Authorization": f"Bearer {compose.dotenv['ADMIN_TOKEN']}"}

    with httpx.Client(base_url=compose.url, headers=headers, timeout=60, trust_env=False) as client:
        patient, busy = (Sender(client, client.post("/workspaces", json=body).json()["id"]) for body in (agent, echo))
        long_id = patient.submit("long")
        wait_until(lambda: "across" in effects.names, 120)

        with ThreadPoolExecutor(1) as thread:
            load = thread.submit(busy.run)
            try:
                for name in reversed(PLATFORM):
                    old[name].stop()
                    compose.start(name).wait_healthy()
                    so_far = len(busy.results)
                    wait_until(lambda so_far=so_far: load.done() or len(busy.results) > so_far, 90)
            finally:
                busy.enough.set()
            load.result()

        wait_until(lambda: effects.names.count("across") == 2, 120)
        effects.release("across")
        assert patient.result(long_id) == "done"
        assert client.get("/admin/delegations/stats").json()["completed"] == len(busy.results) + 1

    assert all(task == result for task, result in busy.results.items())
    assert effects.names == ["before", "across", "across", "after"]
    assert [asked.step for asked in model.requests] == [0, 1, 2, 3]
    assert "uvicorn.error" in {json.loads(line)["logger"] for line in old["web"].log.splitlines()}

    # The checks can fail: once a process is gone, its file only grows older.
    web, worker = compose.handles[-1], compose.handles[-4]
    for container in (old["worker"], worker):
        os.utime(container.child.env["MOLECULE_ALIVE_FILE"], (0, 0))
    worker.wait_healthy()
    web.stop()
    assert not old["worker"].healthy()
    assert not web.healthy()
