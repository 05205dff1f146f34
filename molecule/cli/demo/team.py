"""Puts the example team on a stack, and keeps it supplied with a model."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from molecule.cli.client import Client, Refused
from molecule.cli.demo.script import Script
from molecule.stack.folder import DataFolder, write_private
from molecule_runtime.kernel import Failure
from molecule_runtime.models import providers
from molecule_runtime.scripted import ScriptedModel

SCRIPTED = "openai:scripted"
_PACKAGE = Path(__file__).parents[2]
EXAMPLES = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent / "examples"
IMPORT_TIMEOUT_S = 300


def secrets_for(model: str, env: Mapping[str, str] = os.environ) -> dict[str, str]:
    try:
        endpoint = providers.endpoint(model, env)
    except Failure as failure:
        raise Refused(f"{failure} --model takes keys and addresses from the environment.") from None
    if (known := providers.PROVIDERS.get(endpoint.provider)) is None:
        raise Refused(f"--model takes a model of one of these providers: {', '.join(providers.PROVIDERS)}.")
    given = {name: env[name] for name in providers.secret_names(endpoint.provider) if env.get(name)}
    found = {known.key_names[0]: endpoint.api_key, known.address_name: endpoint.base_url}
    return given | {name: value for name, value in found.items() if value}


def install(client: Client, model: str, secrets: dict[str, str]) -> dict[str, str]:
    """Import the team, or bring it up to date. Returns its members' ids by name."""
    body = {"dir": str(EXAMPLES / "shop"), "variables": {"MODEL": model, **secrets}}
    members = client.request("POST", "/org/import", body, timeout=IMPORT_TIMEOUT_S).json()["workspaces"]
    for member in members:  # org.yaml names only one provider's
        client.request("PATCH", f"/workspaces/{member['id']}", {"secrets": secrets})
    return {member["name"]: member["id"] for member in members}


class ScriptedServer:
    """Serves the scripted model. Once a data folder has had it, every `up` does, for as long as an agent names it."""

    def __init__(self, folder: DataFolder) -> None:
        self.folder, self.script = folder, Script()

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Listen, on the port of last time if that is free, so that work which resumes at once finds it."""
        with ExitStack() as stack:
            try:
                self.server = stack.enter_context(self._server(int(self.folder.demo.read_text())))
            except (OSError, ValueError, OverflowError):
                self.server = stack.enter_context(self._server(0))
            yield

    @property
    def secrets(self) -> dict[str, str]:
        return secrets_for(SCRIPTED, self.server.env)

    def remember(self) -> None:
        write_private(self.folder.demo, str(self.server.port))

    def reconnect(self, client: Client) -> bool:
        """Point the agents that name it at this server, and say whether there are any."""
        users = [workspace for workspace in client.pages("/workspaces") if workspace["model"] == SCRIPTED]
        for workspace in users:
            with suppress(Refused):  # deleted meanwhile
                client.request("PATCH", f"/workspaces/{workspace['id']}", {"secrets": self.secrets})
        if users:
            self.remember()
        else:
            self.folder.demo.unlink(missing_ok=True)
        return bool(users)

    def _server(self, port: int) -> ScriptedModel:
        return ScriptedModel(self.script, port=port, record=False)
