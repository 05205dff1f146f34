"""The data that the release leaves behind, with work in flight. After a change here, make the dump again."""

from dataclasses import dataclass, field

from tests.harness import wait_until
from tests.system.upgrade.api import Api
from tests.system.upgrade.office import GLOBAL_SEAL, MODELS, OWN_SEAL

KEYS = "MOLECULE_SECRET_KEY=dummy-secret-key\nADMIN_TOKEN=dummy-admin-token\nMOLECULE_ADMIN_PASSWORD=dummy-password\n"
SETTINGS = {"MOLECULE_LEASE_S": "3", "MOLECULE_WARM_RUNTIMES": "builtin"}
PRICE = {"model": MODELS["chat"], "input_per_million": 2, "output_per_million": 8}
OPTIONS = {"chat": {}, "messages": {"thinking": {"type": "enabled", "budget_tokens": 1024}}}
MEMORY = "The spare key is under the blue flowerpot."


@dataclass
class Scene:
    """The ids of what was made, by protocol where there is one for each, and how the release showed it."""

    workspaces: dict = field(default_factory=dict)
    finished: dict = field(default_factory=dict)
    half_done: dict = field(default_factory=dict)
    waiting: str = ""
    schedule: str = ""
    answers: dict = field(default_factory=dict)  # of the API, by path


def play(shell, office):
    """Starts the release on the office's data folder, gives it work, and kills all of its processes."""
    office.data.mkdir(mode=0o700)
    (office.data / "keys.env").write_text(KEYS)
    up = shell.up(office.data, **SETTINGS)
    api, scene = Api(up), Scene()

    _set_up(api, office, scene)
    _give_work(api, office, scene)
    scene.answers = {path: api.get(path) for path in _paths(scene)}
    assert all(scene.answers.values()), "An empty answer would prove nothing."

    up.kill_everything()
    return scene


def _set_up(api, office, scene):
    for key, value in (office.model.env | {"GLOBAL_SEAL": GLOBAL_SEAL}).items():
        api.put("/settings/secrets", key=key, value=value)
    api.put("/prices", **PRICE)
    for name, model in MODELS.items():
        config = {"config_path": str(office.agent), "runtime_config": {"model_options": OPTIONS[name]}}
        workspace = api.post("/workspaces", name=name, model=model, secrets={"OWN_SEAL": OWN_SEAL}, **config)
        scene.workspaces[name] = workspace["id"]
    chat = scene.workspaces["chat"]
    api.post("/budgets", workspace_id=chat, period="month", max_cost=5)
    api.post(f"/workspaces/{chat}/memories", content=MEMORY, scope="LOCAL")
    # So rare that it does not fire by itself during a test.
    times = {"cron_expr": "0 9 29 2 *", "timezone": "Europe/Paris"}
    scene.schedule = api.post(f"/workspaces/{chat}/schedules", name="leap", prompt="Stamp the calendar", **times)["id"]


def _give_work(api, office, scene):
    for name, workspace in scene.workspaces.items():
        scene.finished[name] = api.completed(api.send(workspace, f"Stamp the {name} letter"))["id"]

    scene.waiting = api.send(scene.workspaces["chat"], "Refund the bill")
    wait_until(lambda: api.get(f"/delegations/{scene.waiting}")["status"] == "waiting")

    for name, workspace in scene.workspaces.items():
        scene.half_done[name] = api.send(workspace, f"Stamp the {name} draft")
    wait_until(lambda: office.gate.arrived == len(MODELS))
    assert [len(office.marks(paper)) for paper in ("chat draft", "messages draft", "bill")] == [1, 1, 0]


def _paths(scene):
    yield from ("/workspaces", "/settings/secrets", "/prices", "/budgets", "/approvals/pending")
    yield f"/delegations/{scene.waiting}"
    for delegation in scene.finished.values():
        yield from (f"/delegations/{delegation}{part}" for part in ("", "/events", "/spending"))
    for workspace in scene.workspaces.values():
        yield from (f"/workspaces/{workspace}{part}" for part in ("/secrets", "/spending"))
    yield from (f"/workspaces/{scene.workspaces['chat']}{part}" for part in ("/schedules", "/memories?q=flowerpots"))
