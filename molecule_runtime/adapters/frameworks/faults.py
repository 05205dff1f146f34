"""Tells a model that is away for now from one that refuses, whichever framework called it."""

from molecule_runtime.adapters.builtin.client import COME_BACK_IN_S
from molecule_runtime.adapters.builtin.faults import Transient, fault
from molecule_runtime.adapters.providers import ADDRESSES, Endpoint
from molecule_runtime.kernel import Reason, Stop
from molecule_runtime.kernel.ending import describe

LOST_CONNECTION = {"APIConnectionError", "TransportError", "ConnectionError"}


def explain(error: BaseException | None, model: str) -> BaseException | None:
    """How a turn ends after this error of a model call, whose client has already tried again. None if unknown."""
    if error is None:
        return None
    kinds = type(error).__mro__
    if LOST_CONNECTION & {kind.__name__ for kind in kinds}:
        detail = f"The connection to the model failed: {describe(error)}"
        return Stop(Reason.UNAVAILABLE, detail, retry_after=COME_BACK_IN_S)
    provider = next((name for kind in kinds if (name := kind.__module__.partition(".")[0]) in ADDRESSES), "")
    if not (provider and hasattr(error, "body")):
        return explain(error.__cause__, model)
    response = getattr(error, "response", None)
    status, headers = (200, {}) if response is None else (response.status_code, response.headers)
    found = fault(Endpoint(provider, model.partition(":")[2] or provider, "", ""), status, error.body, headers)
    if isinstance(found, Transient):
        return Stop(Reason.UNAVAILABLE, str(found), retry_after=found.retry_after or COME_BACK_IN_S)
    return found
