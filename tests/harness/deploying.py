"""Deploys through the API, with the test in the place of the workers that check them."""

import io

import pytest

from molecule.deploying.packing import pack
from tests.harness.folders import write
from workspaces.models import Check, Workspace

TEAM = """
name: Acme
defaults: {runtime: echo}
workspaces:
  - name: Boss
    files_dir: boss
    version: "2"
    role: ${ROLE}
    secrets: {KEY: "${KEY}"}
    schedules: [{name: daily, cron_expr: "@daily", prompt: PROMPT}]
    children: [{name: Help}, {name: Laptop, external: true}]
"""


class Deployer:
    def __init__(self, api, folder):
        self.api, self.folder = api, folder

    def begin(self, prompt="", config="runtime: echo", files=None, **body):
        files = files or {"config.yaml": config, "system-prompt.md": prompt}
        pack(write(self.folder, files), archive := io.BytesIO())
        version = self.api.post("/versions", archive.getvalue()).json()["version"]
        return self.api.post("/deploys", {"version": version, "source": str(self.folder), **body}).json()

    def finish(self, deploy):
        Check.objects.filter(deploy=deploy["id"]).update(passed=True)
        return self.read(deploy)

    def read(self, deploy):
        return self.api.get(f"/deploys/{deploy['id']}").json()

    def __call__(self, *args, **kwargs):
        deploy = self.finish(self.begin(*args, **kwargs))
        assert deploy["status"] == "live", deploy
        return Workspace.objects.get(pk=deploy["workspaces"][0]["id"])

    def team(self, prompt, key):
        files = {"org.yaml": TEAM.replace("PROMPT", prompt), "boss/system-prompt.md": prompt}
        return {"files": files, "variables": {"ROLE": f"role {prompt}", "KEY": key}}

    def roll_back(self, workspace, **body):
        answer = self.api.post(f"/workspaces/{workspace.id}/rollback", body).json()
        workspace.refresh_from_db()
        return answer["error"] or workspace.spec["system_prompt"]


@pytest.fixture
def deploy(db, api, tmp_path, monkeypatch):
    monkeypatch.setenv("MOLECULE_CACHE_DIR", str(tmp_path / "cache"))
    return Deployer(api, tmp_path / "agent")
