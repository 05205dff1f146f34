"""The card of a workspace's A2A address on this platform."""

from typing import Any

from molecule_runtime.agent.card import agent_card
from workspaces.models import Workspace

# Version 0.3 reads the first spelling of each, and 1.0 the second.
SECURITY = {
    "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer", "httpAuthSecurityScheme": {"scheme": "bearer"}}},
    "security": [{"bearer": []}],
    "securityRequirements": [{"schemes": {"bearer": {"list": []}}}],
}


def card(workspace: Workspace, url: str) -> dict[str, Any]:
    """Build the card. An external agent's own card is free JSON, and only lends its words: the interface is ours."""
    ours, theirs = agent_card(workspace.agent_spec, url) | SECURITY, workspace.agent_card or {}
    ours |= {key: theirs[key] for key in ("name", "description", "version") if _is_text(theirs.get(key))}
    if workspace.external:
        given = theirs.get("defaultOutputModes")
        modes = list(filter(_is_text, given)) if isinstance(given, list) else []
        ours["defaultOutputModes"] = modes or ["text/plain", "application/json"]
    if isinstance(skills := theirs.get("skills"), list):
        ours["skills"] = [skill for given in skills if (skill := _skill(given))]
    return ours


def _skill(given: Any) -> dict[str, Any] | None:
    given = given if isinstance(given, dict) else {"name": given}
    texts = {key: given[key] for key in ("id", "name", "description") if _is_text(given.get(key))}
    if not (name := texts.get("name") or texts.get("id")):
        return None
    lists = {key: list(map(str, given[key])) for key in ("tags", "examples") if isinstance(given.get(key), list)}
    return {"id": name, "name": name, "description": name, "tags": [], "examples": []} | texts | lists


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value)
