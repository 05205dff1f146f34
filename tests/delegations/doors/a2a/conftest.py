from tests.delegations.executors.external.conftest import _loopback_and_no_pauses, serve  # noqa: F401
