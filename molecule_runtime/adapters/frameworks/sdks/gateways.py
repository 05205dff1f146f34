"""Recognises a server that has only chat completions, though both SDKs call a model of OpenAI's over Responses."""

from molecule_runtime.models.providers import Endpoint
from molecule_runtime.models.response.faults import Fault, Forbidden, explain


def lacks_responses(error: Exception, name: str) -> bool:
    """Tell whether the error of a call to the model `name` blames the address, and not the model or the request."""
    fault = explain(error, Endpoint(name, "", name))
    if isinstance(fault, Forbidden):
        return fault.status == 404
    return isinstance(fault, Fault) and fault.status in (405, 501)
