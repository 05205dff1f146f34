import logging

import pytest
from drf_spectacular.generators import SchemaGenerator

from workspaces.setup import lifecycle


@pytest.fixture(scope="session")
def schema():
    return SchemaGenerator().get_schema(public=True)


@pytest.fixture
def victim(make_workspace, settings):
    """External, so that the registry's routes apply to it too, and past its open registration."""
    settings.OPEN_REGISTRATION_S = 0
    return lifecycle.create(name="victim", external=True, url="remote://no-inbound", parent_id=make_workspace().id)


@pytest.fixture(autouse=True)
def _no_log_of_refusals(caplog):
    caplog.set_level(logging.ERROR, "django.request")
