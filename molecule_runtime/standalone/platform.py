"""The HTTP client of the platform. Every request is safe to repeat, so an outage is simply waited out."""

import json
import logging
import math
import random
import time
from typing import Any
from uuid import UUID

import httpx

from molecule_runtime.kernel.ending import Failure, Reason, Stop, describe
from molecule_runtime.text import preview

logger = logging.getLogger(__name__)

TIMEOUT = httpx.Timeout(45, connect=5)
FIRST_PAUSE_S = 0.1
LONGEST_PAUSE_S = 3


class Refusal(Failure):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status

    @property
    def fatal(self) -> bool:
        """Whether the work is no longer this process's: its token or workspace is gone, or another has taken over."""
        return self.status in (401, 403, 404, 409)


class Platform:
    def __init__(self, url: str, workspace_id: UUID) -> None:
        self.url, self.workspace_id = url, str(workspace_id)
        self.workspace = f"/workspaces/{workspace_id}"
        self.token = ""
        self.give_up_at = math.inf  # a shutdown cannot wait for ever
        self._http = httpx.Client(base_url=url, timeout=TIMEOUT, limits=httpx.Limits(max_connections=None))
        self._unreachable = False

    def get(self, path: str) -> Any:
        return self._request("GET", path, None, self.token)

    def post(self, path: str, body: dict[str, Any], token: str | None = None, *, once: bool = False) -> Any:
        return self._request("POST", path, json.dumps(body), self.token if token is None else token, once)

    def _request(self, method: str, path: str, content: str | None, token: str, once: bool = False) -> Any:
        headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
        pause = FIRST_PAUSE_S
        while True:
            timeout = TIMEOUT if self.give_up_at == math.inf else httpx.Timeout(TIMEOUT.connect)
            try:
                response = self._http.request(method, path, content=content, headers=headers, timeout=timeout)
            except httpx.RequestError as error:
                why = describe(error)
            else:
                if response.status_code not in (408, 429) and response.status_code <= 501:
                    self._log_reachability()
                    return self._read(response)
                why = f"it answers {response.status_code}"
            self._log_reachability(why)
            if once or time.monotonic() > self.give_up_at:
                raise Stop(Reason.SHUTDOWN, "its agent was shut down while the platform was away")
            time.sleep(random.uniform(pause / 2, pause))
            pause = min(pause * 2, LONGEST_PAUSE_S)

    def _read(self, response: httpx.Response) -> Any:
        try:
            body = response.json()
            if response.is_success:
                return body
            raise Refusal(response.status_code, str(body["error"]))
        except (ValueError, KeyError, TypeError):
            said = f"{response.status_code} {preview(response.text.strip())}"
            raise Refusal(response.status_code, f"{self.url} does not answer as the platform does: {said}") from None

    def _log_reachability(self, fault: str = "") -> None:
        if fault and not self._unreachable:
            logger.warning("The platform at %s cannot be reached (%s); trying until it can.", self.url, fault)
        elif self._unreachable and not fault:
            logger.info("The platform answers again.")
        self._unreachable = bool(fault)
