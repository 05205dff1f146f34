from contextlib import closing
from dataclasses import dataclass

import pytest

from tests.harness.commands import Shell
from tests.system.upgrade import release, stored
from tests.system.upgrade.api import Api
from tests.system.upgrade.office import Office
from tests.system.upgrade.scene import SETTINGS, Scene, play

SOURCES = [pytest.param(name, marks=pytest.mark.xdist_group(f"upgrade-{name}")) for name in ("history", "dump")]


@dataclass
class Upgraded:
    api: Api
    scene: Scene
    answers: dict  # to the paths of `scene.answers`, before any work went on


@pytest.fixture(scope="session")
def release_python(tmp_path_factory):
    if not release.in_history():
        pytest.skip(f"This clone does not have the commit {release.COMMIT}.")
    return release.install(tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module", params=SOURCES)
def source(request):
    return request.param


@pytest.fixture(scope="module")
def office(source, tmp_path_factory):
    office = Office(tmp_path_factory.mktemp(source))
    with office.model:
        yield office


@pytest.fixture(scope="module")
def shell(office):
    with closing(Shell(office.home)) as shell:
        yield shell


@pytest.fixture(scope="module")
def upgraded(source, shell, office, request):
    """This version, running on the release's data. The office has counted only what happened since."""
    if source == "history":
        with closing(release.shell_of_release(office.home, request.getfixturevalue("release_python"))) as old_shell:
            scene = play(old_shell, office)
        office.forget()
        api = Api(shell.up(office.data, **SETTINGS))
    else:
        scene = stored.restore(shell, office)
        # No worker yet: the stored addresses name a port that is no longer ours.
        api = Api(shell.up(office.data, "--workers", 0, **SETTINGS))
        for key in ("OPENAI_BASE_URL", "ANTHROPIC_BASE_URL"):
            api.put("/settings/secrets", key=key, value=office.model.env[key])
        shell.start("worker", "--data-dir", office.data)
    answers = {path: api.get(path) for path in scene.answers}
    office.gate.open()
    return Upgraded(api, scene, answers)
