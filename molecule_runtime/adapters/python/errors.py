"""The exceptions that the platform raises in a `python` agent's code, which may catch them."""

from molecule_runtime.kernel import Failure


class ToolError(Failure):
    """A tool call has failed, or a call that needs approval was denied."""


class OutcomeUnknown(Failure):
    """A crash cut short a step or a tool call that is not idempotent. It may or may not have taken effect."""


class ModelError(Failure):
    """The request was refused, by the model or its server. An outage or a refused key is not raised: the work waits."""
