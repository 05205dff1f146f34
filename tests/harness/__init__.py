from tests.harness.waiting import alive, wait_until

__all__ = ["alive", "wait_until"]
