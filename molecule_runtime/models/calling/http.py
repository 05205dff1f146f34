"""Sets up the HTTP client through which a model is called."""

import functools
import ssl
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from molecule_runtime.kernel.ending import Mendable
from molecule_runtime.models.providers import PROVIDERS, Endpoint
from molecule_runtime.models.response.faults import fault

CONNECT_TIMEOUT_S = 10  # the only timeout: silence after that is for the critic to judge


@functools.cache
def tls_context(ca_file: str) -> ssl.SSLContext:
    """Make a context that trusts that authority, or else the usual ones. Loading them outlasts the rest of a turn."""
    import certifi

    context = ssl.create_default_context(cafile=ca_file or None)
    if not ca_file:
        context.load_verify_locations(certifi.where())
    return context


def http_arguments(endpoint: Endpoint, env: Mapping[str, str]) -> dict[str, Any]:
    """Return the arguments for an `AsyncClient` of httpx, in whichever version an SDK wants it."""

    async def expect_stream(response: Any) -> None:
        media_type = response.headers.get("content-type", "").partition(";")[0]
        if response.status_code != 200 or media_type not in ("application/json", "text/html"):
            return
        await response.aread()
        if media_type == "application/json" and "error" in response.json():
            raise fault(endpoint, 200, response.json(), response.headers)
        setting = PROVIDERS[endpoint.provider].address_name
        raise Mendable(f"The model's server sent {media_type} in place of a stream of events. Check {setting}.")

    return {"verify": tls_context(env.get("SSL_CERT_FILE", "")), "event_hooks": {"response": [expect_stream]}}


def sdk_arguments(sdk: ModuleType, endpoint: Endpoint, env: Mapping[str, str]) -> dict[str, Any]:
    """Return the arguments for the client of the module `openai` or `anthropic`."""
    return {
        "api_key": endpoint.api_key,
        "base_url": endpoint.base_url,
        "max_retries": 0,
        "timeout": sdk.Timeout(None, connect=CONNECT_TIMEOUT_S),
        "http_client": sdk.DefaultAsyncHttpxClient(**http_arguments(endpoint, env)),
    }
