"""examples/assistant as a workspace of a running stack, with the calls of its tool counted."""

import shutil
from pathlib import Path

from tests.harness.fleet import ROOT
from tests.system.real_model.llama import NAME

ADDRESSES = {
    "openai": ("OPENAI_BASE_URL", "/v1"),
    "llamacpp": ("LLAMACPP_BASE_URL", "/v1"),
    "anthropic": ("ANTHROPIC_BASE_URL", ""),
    "openai-responses": ("OPENAI_BASE_URL", "/v1"),
}


class Assistant:
    def __init__(self, client, folder, provider, server_url):
        self.client = client
        self.hold_file, self._tally_file = folder / "hold", folder / "tally"
        self._tally_file.touch()
        variable, path = ADDRESSES[provider]
        secrets = {variable: server_url + path, "TALLY_FILE": str(self._tally_file), "HOLD_FILE": str(self.hold_file)}
        fields = {
            "config_path": str(_tallied_copy(folder / "assistant")),
            "model": f"{provider}:{NAME}",
            "runtime_config": {"model_options": {"max_tokens": 70}},
            "secrets": secrets,
        }
        workspace = client.post("/workspaces", json=fields).raise_for_status().json()
        assert workspace["status"] == "online", workspace["problems"]
        self.id = workspace["id"]

    @property
    def tool_calls(self):
        return self._tally_file.read_text().splitlines()

    def send(self, task, **fields):
        body = {"target_id": self.id, "task": task, **fields}
        return self.client.post("/delegations", json=body).raise_for_status().json()["id"]

    def completed(self, delegation):
        """Waits for the delegation, which must complete with an answer."""
        done = self.client.get(f"/delegations/{delegation}", params={"wait": 60}).json()
        assert done["status"] == "completed", done
        assert done["result"].strip(), done
        return done

    def ask(self, task, **fields):
        return self.completed(self.send(task, **fields))

    def events(self, delegation, name):
        """The payloads of its events of that name."""
        events = self.client.get(f"/delegations/{delegation}/events", params={"limit": 1000}).json()
        return [event["payload"] for event in events if event["event"] == name]

    def steps(self, delegation):
        return [(step["kind"], step["turn"]) for step in self.events(delegation, "DELEGATION_STEP")]


def _tallied_copy(folder):
    shutil.copytree(ROOT / "examples" / "assistant", folder)
    script = folder / "skills" / "dates" / "scripts" / "dates.py"
    shutil.copy(Path(__file__).with_name("tally.py"), script.with_name("_tally.py"))
    script.write_text("from _tally import tallied\n" + script.read_text().replace("\ndef ", "\n@tallied\ndef "))
    return folder
