from tests.harness.deploying import deploy  # noqa: F401
