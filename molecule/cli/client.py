"""The HTTP client that every client command shares."""

import json
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import UUID

import click
import httpx

from molecule.cli.terminal import one_line
from molecule.stack.environment import given
from molecule.stack.folder import DataFolder
from molecule.stack.keys import ADMIN_TOKEN
from molecule_runtime.text import clean

TIMEOUT = httpx.Timeout(30, connect=5)


class Refused(click.ClickException):
    """The platform answered, and asking again would not change the answer."""


class Unavailable(click.ClickException):
    """The platform gave no answer, or none that counts; it may be restarting."""


class Client:
    def __init__(self, url: str, token: str, *, local: bool = False) -> None:
        self.url = url
        headers = {b"Authorization": f"Bearer {token}".encode()}
        self.http = httpx.Client(base_url=url, headers=headers, timeout=TIMEOUT, trust_env=not local)

    def get(self, path: str, **params: Any) -> Any:
        return self.request("GET", path, params=params).json()

    def post(self, path: str, body: Any = None) -> Any:
        return self.request("POST", path, body).json()

    def pages(self, path: str, **params: Any) -> Iterator[dict[str, Any]]:
        """Yield every item of a list, page after page."""
        response = self.request("GET", path, params=params)
        yield from response.json()
        while link := response.links.get("next"):
            # Only its query: behind a proxy the platform may not know its own address.
            response = self.request("GET", path, params=httpx.URL(link["url"]).params)
            yield from response.json()

    def request(self, method: str, path: str, body: Any = None, *, accept: int = 200, **options: Any) -> httpx.Response:
        """Send a request, and return its JSON response. Raises unless it succeeds or has the status `accept`."""
        if body is not None:  # escaped, because an argument that is not UTF-8 reaches us with lone surrogates
            options |= {"content": json.dumps(body), "headers": {"Content-Type": "application/json"}}
        with self._network_errors():
            response = self.http.request(method, path, **options)
        self._check(response, "application/json", accept)
        return response

    def events(self, path: str, last_id: str = "") -> Generator[dict[str, Any], None, None]:
        """Yield server-sent events, until the platform ends the stream or leaves it silent for long."""
        headers = {"Accept": "text/event-stream"} | ({"Last-Event-ID": last_id} if last_id else {})
        with self._network_errors(), self.http.stream("GET", path, headers=headers) as response:
            self._check(response, "text/event-stream")
            rest = b""
            try:
                for chunk in response.iter_bytes():  # not iter_lines, which also breaks at U+2028
                    *lines, rest = (rest + chunk).split(b"\n")
                    yield from (json.loads(line[5:]) for line in lines if line.startswith(b"data:"))
            except httpx.ReadTimeout:
                return

    def workspace(self, name_or_id: str) -> dict[str, Any]:
        try:
            return dict(self.get(f"/workspaces/{UUID(name_or_id)}"))
        except ValueError:
            pass
        found = list(self.pages("/workspaces", name=clean(name_or_id))) if name_or_id.strip() else []
        found = found or [w for w in self.pages("/workspaces") if w["name"].casefold() == name_or_id.casefold()]
        if not found:
            raise Refused(f"No workspace is named {name_or_id!r}; `molecule status` lists them.")
        if len(found) > 1:
            ids = ", ".join(workspace["id"] for workspace in found)
            raise Refused(f"{len(found)} workspaces are named {name_or_id!r}; give one of their ids: {ids}.")
        return found[0]

    @contextmanager
    def _network_errors(self) -> Iterator[None]:
        try:
            yield
        except httpx.RequestError as error:
            cause = str(error).rstrip(".") or type(error).__name__
            raise Unavailable(f"Cannot reach the platform at {self.url}: {cause}.") from None

    def _check(self, response: httpx.Response, media_type: str, accept: int = 200) -> None:
        expected = response.is_success or response.status_code == accept
        if expected and response.headers.get("Content-Type", "").startswith(media_type):
            return
        try:
            message = one_line(json.loads(response.read())["error"], 2000)
        except (ValueError, LookupError, TypeError, AttributeError):
            message = (
                f"{self.url} answered {response.status_code} {response.reason_phrase} "
                f"to {response.request.url.path}, and not as Molecule does."
            )
        if response.status_code == 401:
            message = f"The platform at {self.url} does not accept this {ADMIN_TOKEN}."
        raise (Unavailable if response.is_server_error else Refused)(message)


def connect(data_dir: Path | None) -> Client:
    """Connect to the stack on --data-dir if given, else to PLATFORM_URL, else to that on the default folder."""
    if not data_dir and (url := given("PLATFORM_URL")):
        if not _is_web_address(url):
            raise Refused(f"PLATFORM_URL must be an http:// or https:// address, not {url!r}.")
        if not (token := given(ADMIN_TOKEN)) or not token.isprintable():
            raise Refused(f"PLATFORM_URL is set, so {ADMIN_TOKEN} must be set too, on one line.")
        return Client(url.rstrip("/"), token)
    folder = DataFolder(data_dir)
    if running := folder.running():
        return Client(running.url, running.settings[ADMIN_TOKEN], local=True)
    raise Refused(f"No stack is running on {folder}; start `molecule up`, or set PLATFORM_URL and {ADMIN_TOKEN}.")


def _is_web_address(text: str) -> bool:
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL:
        return False
    return url.scheme in ("http", "https") and bool(url.host)
