import os

import pytest

from tests.chaos.team import Team


@pytest.fixture
def seed():
    return int(os.environ.get("CHAOS_SEED", "1"))


@pytest.fixture
def team(fleet, make_agent, model, effects, seed):
    fleet.env["MOLECULE_LEASE_S"] = 3
    return Team(seed, make_agent, model, effects)
