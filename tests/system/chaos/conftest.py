import os

import pytest

from tests.system.chaos.team import Team


@pytest.fixture
def seed():
    return int(os.environ.get("CHAOS_SEED", "1"))


@pytest.fixture
def team(fleet, make_agent, model, effects, seed, tmp_path_factory):
    fleet.env |= {"MOLECULE_LEASE_S": 3, "MOLECULE_MAX_QUEUED": 1_000_000}
    team = Team(seed, make_agent, model, effects, tmp_path_factory.mktemp("packages"))
    yield team
    fleet.close()
    model.refusals[:] = [refusal for refusal in model.refusals if "API key" not in refusal]  # the storm revokes it
