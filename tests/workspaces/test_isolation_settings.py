import pytest
import redis

from molecule_runtime.config import load_spec
from molecule_runtime.runner.import_check import check_imports
from tests.harness.cast import create_workspace
from tests.harness.folders import skill, write
from workspaces.errors import Refused
from workspaces.setup import protection


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"allow_hosts": ["https://example.com"]}, "allow_hosts: 'https://example.com' is not a name"),
        ({"allow_paths": ["data"]}, "allow_paths: 'data' is not an absolute path"),
        ({"memory_limit": 512}, "memory_limit: 512 bytes is too little"),
    ],
)
def test_a_bad_value_is_refused_with_its_cause(db, config, cause):
    with pytest.raises(Refused, match=cause):
        create_workspace("agent", runtime="echo", runtime_config=config)


def test_allow_hosts_without_strict_gets_a_warning(db):
    workspace = create_workspace("agent", runtime="echo", runtime_config={"allow_hosts": ["example.com"]})
    assert workspace.warnings == ["allow_hosts limits nothing, since isolation is not strict."]


@pytest.mark.slow
@pytest.mark.parametrize(("isolation", "verdict"), [("guarded", "[]"), ("strict", "[]"), ("none", "[0, 1]")])
def test_the_check_of_imports_is_confined_as_the_workspace_asks(tmp_path, settings, servers, isolation, verdict):
    protection.protect()
    other = write(tmp_path / "other", {"note": ""})
    paths = [str(settings.DATA_DIR / "run/pgpass"), str(other / "note")]
    source = f"import os\nraise ValueError([n for n, path in enumerate({paths}) if os.path.exists(path)])"
    folder = write(tmp_path / "agent", skill("a", source))
    spec = load_spec(folder, {"runtime_config": {"isolation": isolation}}).spec
    assert f"ValueError: {verdict}" in check_imports(spec, {}, others=[str(other)])


def test_a_redis_without_a_password_is_reported(servers):
    with redis.Redis.from_url(servers.valkey.url) as valkey:
        valkey.config_set("requirepass", "")
        try:
            assert [gap[:22] for gap in protection.servers_without_password()] == ["The Redis at REDIS_URL"]
        finally:
            valkey.config_set("requirepass", servers.valkey.password)
    assert protection.servers_without_password() == []
