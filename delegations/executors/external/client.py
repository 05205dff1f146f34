"""The few requests that the platform makes of an agent that is reached by push.

They are plain JSON, because `a2a-sdk`'s client refuses the looser answers and would slow every worker's start.
"""

import asyncio
import contextlib
import re
import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import httpx
from django.conf import settings
from django.core.cache import cache

from delegations.executors.external import responses
from delegations.executors.external.responses import AgentResponse, State
from delegations.features.a2a import v03
from delegations.features.a2a.parts import inline_files, objects_in
from molecule_runtime.text import clean, preview
from workspaces.agents import tokens
from workspaces.infrastructure import outbound
from workspaces.infrastructure.threads import release_connection
from workspaces.models import Workspace
from workspaces.setup import secrets

OWN_TOKEN = "A2A_AUTH_TOKEN"  # a secret, for a server that wants a bearer of its own choosing
METHODS = {
    "send": {"1.0": "SendMessage", "0.3": "message/send"},
    "get": {"1.0": "GetTask", "0.3": "tasks/get"},
    "cancel": {"1.0": "CancelTask", "0.3": "tasks/cancel"},
}
BINDING_KEYS = ("protocolBinding", "preferredTransport", "transport")  # of 1.0, and the two of 0.3
WRONG_VERSION = (-32601, -32009)
NO_SUCH_TASK = -32001
SHORT_REQUEST_S = 10
CARD_KEPT_S = 60
WATCH_EVERY_S = 0.1


class NotTaken(Exception):
    """The agent is busy or cannot be reached, and does not have the request."""

    def __init__(self, why: str, *, busy: bool = False, retry_after: float = 0) -> None:
        super().__init__(why)
        self.busy, self.retry_after = busy, retry_after


class Uncertain(Exception):
    """The agent may have the request, but gave no answer."""


class AgentClient:
    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.base = re.sub(r"(/a2a(/inbound)?)?/*(\?.*)?$", "", workspace.url, count=1)
        token = secrets.values(workspace.id).get(OWN_TOKEN) or tokens.inbound_secret(workspace.id)
        self.headers = {"Authorization": f"Bearer {token}"}

    def send(self, message: dict[str, Any], check: Callable[[], None]) -> AgentResponse:
        """Send a message. `check` is called while the request lasts, and ends it by raising."""
        message = message | {"parts": inline_files(message["parts"])}
        return self._call("send", lambda version: send_params(message, version), settings.PUSH_TIMEOUT_S, check)

    def get(self, task_id: str) -> AgentResponse:
        return self._call("get", lambda _: {"id": task_id, "historyLength": 1}, SHORT_REQUEST_S)

    def cancel(self, task_id: str) -> AgentResponse:
        return self._call("cancel", lambda _: {"id": task_id}, SHORT_REQUEST_S)

    def checkpoint(self, body: dict[str, Any]) -> httpx.Response:
        return self._request("POST", f"{self.base}/control/checkpoint", settings.CHECKPOINT_TIMEOUT_S, body)

    def _call(
        self, action: str, params: Callable[[str], Any], timeout: float, check: Callable[[], None] = lambda: None
    ) -> AgentResponse:
        """Call a method in the version that the agent's card names, and in the other if the card is wrong."""
        url, versions, tenant = self._endpoint()
        refusals = []
        for version in versions:
            method = METHODS[action][version]
            body = {"jsonrpc": "2.0", "id": str(uuid.uuid4()), "method": method, "params": params(version) | tenant}
            try:
                response = _read(self._request("POST", url, timeout, body, version, check))
            except (httpx.ConnectError, httpx.ConnectTimeout, outbound.Blocked) as error:
                raise NotTaken(f"Its agent cannot be reached at {self.base}: {str(error) or 'timed out'}") from None
            except outbound.BadAnswer as error:
                return AgentResponse(State.FAILED, str(error))
            except httpx.HTTPError as error:
                raise Uncertain(f"The agent gave no answer: {str(error) or type(error).__name__}") from None
            if response.code not in WRONG_VERSION:
                return response
            refusals.append(f"{version}: {response.text}")
        return replace(response, text=f"The agent speaks neither version of A2A. {' '.join(refusals)}")

    def _endpoint(self) -> tuple[str, list[str], dict[str, Any]]:
        """Return the agent's address, the versions of A2A in the order in which to try them, and its tenant."""
        url, card = self.workspace.url, self.workspace.agent_card
        if card is None:
            card = cache.get_or_set(f"card:{self.workspace.id}:{hash(url)}", self._published_card, CARD_KEPT_S)
        listed = card.get("supportedInterfaces")
        interfaces = (
            objects_in(listed) if isinstance(listed, list) else [card, *objects_in(card.get("additionalInterfaces"))]
        )
        interfaces = [each for each in interfaces if _is_json_rpc(each)]
        new = [each for each in interfaces if str(each.get("protocolVersion")).startswith("1")]
        chosen: dict[str, Any] = next(iter(new or interfaces), {})
        # A card may name a path under the registered address, but never send the work and the bearer elsewhere.
        if (named := str(chosen.get("url"))).startswith(f"{url.rstrip('/')}/"):
            url = named
        tenant = {"tenant": chosen["tenant"]} if chosen.get("tenant") else {}
        return url, ["1.0", "0.3"] if new else ["0.3", "1.0"], tenant

    def _published_card(self) -> dict[str, Any]:
        with contextlib.suppress(httpx.HTTPError):
            response = self._request("GET", f"{self.base}/.well-known/agent-card.json", SHORT_REQUEST_S, version="1.0")
            if response.is_success and isinstance(card := _json(response), dict):
                return card
        return {}

    def _request(
        self,
        method: str,
        url: str,
        timeout: float,
        body: Any = None,
        version: str = "",
        check: Callable[[], None] = lambda: None,
    ) -> httpx.Response:
        async def watched() -> httpx.Response:
            headers = self.headers | ({"A2A-Version": version} if version else {})
            async with outbound.client(timeout=timeout) as http:
                request = asyncio.ensure_future(http.request(method, url, json=body, headers=headers))
                while not (await asyncio.wait([request], timeout=WATCH_EVERY_S))[0]:
                    try:
                        check()
                    except BaseException:
                        request.cancel()
                        raise
                return request.result()

        release_connection()
        return asyncio.run(watched())


def send_params(message: dict[str, Any], version: str) -> dict[str, Any]:
    """Return the params of a send that does not wait for the result."""
    if version == "1.0":
        return {"message": message, "configuration": {"returnImmediately": True}}
    return {"message": v03.message(message), "configuration": {"blocking": False}, "metadata": message["metadata"]}


def _is_json_rpc(interface: dict[str, Any]) -> bool:
    return all(str(interface.get(key) or "JSONRPC").upper() == "JSONRPC" for key in BINDING_KEYS)


def _json(response: httpx.Response) -> Any:
    try:
        return clean(response.json())
    except (ValueError, RecursionError):
        return None


def _read(response: httpx.Response) -> AgentResponse:
    body = _json(response)
    error = body.get("error") if isinstance(body, dict) else None
    said = responses.error_text(error) if error else preview(response.text.strip())
    why = f"The agent answered {response.status_code}{': ' if said else '.'}{said}"
    if response.status_code in (429, 502, 503):
        after = response.headers.get("Retry-After", "")
        raise NotTaken(why, busy=response.status_code != 502, retry_after=float(after) if after.isdecimal() else 0)
    if response.status_code in (408, 504):
        raise Uncertain(why)
    if not response.is_success:
        return AgentResponse(State.FAILED, why, code=error.get("code") if isinstance(error, dict) else None)
    if body is None and said.lower() not in {*responses.ACKNOWLEDGEMENTS, "null"}:
        return AgentResponse(State.FAILED, f"The agent's answer is not JSON: {said}")
    return responses.read(body)
