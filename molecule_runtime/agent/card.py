"""An agent's A2A card, in a form that clients of versions 1.0 and 0.3 both read."""

from typing import Any

from molecule_runtime.spec import AgentSpec

CACHING = {"Cache-Control": "private, max-age=60", "Vary": "Authorization"}  # a card is served only to a token


def agent_card(spec: AgentSpec, url: str) -> dict[str, Any]:
    return {
        "name": spec.name,
        "description": spec.description or spec.role or spec.name,
        "version": spec.version,
        "url": url,
        "protocolVersion": "0.3.0",
        "preferredTransport": "JSONRPC",
        "supportedInterfaces": [
            {"url": url, "protocolBinding": "JSONRPC", "protocolVersion": version} for version in ("1.0", "0.3")
        ],
        "capabilities": {
            "streaming": bool(spec.a2a.get("streaming", True)),
            "pushNotifications": bool(spec.a2a.get("push_notifications", True)),
        },
        "defaultInputModes": ["text/plain", "application/json"],
        "defaultOutputModes": ["text/plain"],
        "skills": [
            skill.model_dump(include={"id", "name", "description", "tags", "examples"}) for skill in spec.skills
        ],
    }
